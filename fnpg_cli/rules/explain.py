"""Short rules of each depth, with what they are worth."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fnpg_cli.core.arrays import one_hot
from fnpg_cli.core.cores import Cores
from fnpg_cli.core.randomness import Stream, thinned
from fnpg_cli.evaluation.estimation import Estimation
from fnpg_cli.evaluation.heldout import HeldOut
from fnpg_cli.evaluation.tally import Tally, total
from fnpg_cli.learning.problem import Problem
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log, sources
from fnpg_cli.nuisance.scores import Scores
from fnpg_cli.rules.explanation import Explanation, RulesUse, ValuedRules
from fnpg_cli.rules.search import grow_rules
from fnpg_cli.rules.tree import Tree
from fnpg_cli.rules.within_limits import within_limits

_ROWS, _CELLS = 50_000, 2_000_000  # rows * actions; these bound the time of the search
_MARKUPS = (1.0, 1.15, 1.5)  # a leaf is all or nothing, so at the policy's own prices it may just miss a limit
_PROHIBITIVE = 100  # standard rewards: beyond any gain, yet small enough to leave the others their precision


def explain(
    problem: Problem,
    log: Log,
    scores: Scores,
    held: HeldOut,
    entropy: float,
    importance: np.ndarray,
    layout: Layout,
    cores: Cores,
) -> Explanation:
    """The rules are grown on the scores, and valued on the rows that were held out from them."""
    seed = Stream.RULES.seed(problem.seed)
    some = thinned(np.arange(len(scores.rows)), min(_ROWS, _CELLS // len(log.actions)), seed)
    rows, limits = log.take(scores.rows[some]), held.limits
    design = problem.contexts.design
    rows = replace(rows, x=design.filled(rows.x))
    penalty = problem.penalty + problem.cutoffs(rows.x, rows.x[:, :0])
    rows.x[:, [bool(feature.part) for feature in log.features]] = 0  # a rule can ask only about a column as it is
    # Halfway between the reward model and its doubly robust scores: half the noise, and what the model missed shows.
    gains = (scores.doubly_robust[some] - problem.costs + scores.predicted[some] - problem.costs) / 2
    gains += np.maximum(penalty, -_PROHIBITIVE)
    charge = np.minimum(entropy * held.prices.charge, _PROHIBITIVE)

    def grown(markup: float) -> dict[int, Tree]:
        priced = gains - markup * charge
        return grow_rules(
            rows.x, rows.features, priced, weight=rows.weight, eligible=rows.eligible, priority=importance, seed=seed
        )

    candidates = cores.map(grown, _MARKUPS if charge.any() else _MARKUPS[:1])
    # A warehouse knows a column only by its exact name.
    features = [replace(own, name=layout.spellings.get(own.name, own.name)) for own in log.features]
    columns = {action: layout.spellings.get(name, name) for action, name in layout.eligibility.items()}

    def valued(depth: int) -> ValuedRules:
        tree, feasible = within_limits([trees[depth] for trees in candidates], rows, gains, limits)
        tree = tree.with_stand_ins(design.stand_ins)
        shares = np.bincount(tree.leaves(rows.x), rows.weights, len(tree.rankings)) / rows.weights.sum()
        found = Estimation(tally := _tally(tree, log, held))
        assert tally.against
        return ValuedRules(
            tree.to_document(features, log.actions, columns if layout.roles.eligible is not None else None, shares),
            feasible,
            found.value().signed(held.scale.sign).interval(),
            found.lift(tally.against).signed(-1).interval(),
            {name: RulesUse(limit.bound, limit.use.interval()) for name, limit in found.uses(limits).items()},
        )

    ranked = [place for place in np.argsort(-importance, kind="stable") if importance[place] > 0]
    drivers = {log.features[place].name: float(importance[place] / importance.sum()) for place in ranked}
    omitted = list(sources(feature for feature in log.features if feature.part))
    return Explanation(drivers, len(held.rows), cores.map(valued, sorted(candidates[0])), omitted)


def _tally(tree: Tree, log: Log, held: HeldOut) -> Tally:
    """Of the rules, against the full policy."""

    def batches() -> Iterator[Tally]:
        for block, batch, scored, decisions in held.batches():
            choice = tree.decide(log.x[held.rows[block]], batch.eligible)
            yield Tally.of(scored, one_hot(choice, len(log.actions)), held.limits.usage, against=decisions)

    return total(batches())
