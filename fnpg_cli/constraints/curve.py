"""Held-out value against budget."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fnpg_cli.constraints.baselines import Blind
from fnpg_cli.constraints.prices import Prices, least_use, masked, patterns
from fnpg_cli.evaluation.estimators import Estimators
from fnpg_cli.evaluation.heldout import Fold, Scoring
from fnpg_cli.evaluation.tally import Tally
from fnpg_cli.nuisance.folds import thinned
from fnpg_cli.parallel import Cores

_POINTS = 7
_PRICING_ROWS = 5000


def budget_curve(scoring: Scoring, folds: Sequence[Fold], cores: Cores) -> list[dict[str, Any]]:
    """From the least that the rows can cost to what the policy would spend if it could. Capacities stay in force."""
    limits, log, costs = scoring.limits, scoring.log, scoring.limits.costs
    if not np.ptp(costs):
        return []
    free = limits.with_budget(float(costs.max()))
    least = least_use(costs, free, *patterns(log.eligible, log.weights, len(costs))) or 0.0
    samples = [thinned(np.arange(len(fold.rows)), _PRICING_ROWS, 0) for fold in folds]
    priced = [
        (masked(f.logits[s], f.log.take(s).eligible), f.log.weights[s]) for f, s in zip(folds, samples, strict=True)
    ]
    most = np.mean([np.average(Prices.of(*rows, free).expected(rows[0]) @ costs, weights=rows[1]) for rows in priced])
    asked = limits.bounds[[name == "budget" for name in limits.names]]
    budgets = np.unique(np.append(np.linspace(least, max(most, least), _POINTS), asked))

    def point(budget: float) -> dict[str, Any]:
        tally, within = Tally(), limits.with_budget(budget)
        for fold, rows in zip(folds, priced, strict=True):
            prices, blind = Prices.of(*rows, within), Blind.of(fold.merits, within, fold.log.eligible, fold.log.weights)
            for block, batch, scored, _ in scoring.batches(fold):
                policy = prices.expected(masked(fold.logits[block], batch.eligible))
                tally.add(scored, {"value": policy, "constant": blind(len(batch), batch.eligible)})
        found, sign = Estimators(tally), scoring.learning.scale.sign
        value, constant = (found.dr(name).signed(sign).interval() for name in ("value", "constant"))
        return {"budget": budget, "value": value, "best_constant": constant}

    return cores.map(point, budgets.tolist())
