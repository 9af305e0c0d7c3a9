"""From scored rows to sums, and from the sums of a whole log to its evaluation."""

from dataclasses import dataclass, replace

import numpy as np

from fnpg_cli.constraints.baselines import ConstantPolicy, least_use_policy
from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.rare_actions import rare_action_penalty
from fnpg_cli.evaluation.comparisons import ComparisonSums
from fnpg_cli.evaluation.estimation import Estimation
from fnpg_cli.evaluation.estimators import ESTIMATORS
from fnpg_cli.evaluation.interval import Estimate
from fnpg_cli.evaluation.model_error import allowed_for
from fnpg_cli.evaluation.result import Evaluation
from fnpg_cli.evaluation.sensitivity import Benchmark
from fnpg_cli.evaluation.sums import Sums
from fnpg_cli.evaluation.tally import ActionScores, Tally
from fnpg_cli.evaluation.targeting import Ranking
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.logs.roles import ESTIMATE
from fnpg_cli.nuisance.scored_rows import ScoredRows


@dataclass(frozen=True)
class Question:
    """What is asked of every batch of a log."""

    layout: Layout
    limits: Limits
    control: int | None  # None for a catalogue


@dataclass(frozen=True)
class Totals(Sums):
    tally: Tally
    comparisons: ComparisonSums
    action_scores: ActionScores | None  # None for a catalogue

    @staticmethod
    def of(
        question: Question,
        rows: ScoredRows,
        log: Log,
        policy: np.ndarray,
        baselines: dict[str, np.ndarray],
        against: np.ndarray | None,
        ranked: tuple[np.ndarray, Ranking] | None,
    ) -> "Totals":
        """Policies are (rows, actions) probabilities. `ranked` is the policy's logits and their ranking."""
        policies, breakdowns = {"policy": policy, **baselines}, question.layout.breakdowns
        return Totals(
            Tally.of(rows, policy, question.limits.usage, against=against, **baselines),
            ComparisonSums.of(rows, log, policies, ranked, breakdowns, question.control),
            ActionScores.of(rows) if rows.candidates is None else None,
        )


def baselines_on(log: Log, constant: ConstantPolicy) -> dict[str, np.ndarray]:
    least_use = least_use_policy(constant, log)
    return {"constant": constant(log)} | ({} if least_use is None else {"least_use": least_use})


def evaluation_of(
    totals: Totals, question: Question, benchmark: Benchmark | None, of_constant: bool = False
) -> Evaluation:
    """`of_constant` puts the best constant policy in the place of the one under study."""
    tally, layout = totals.tally.of_constant() if of_constant else totals.tally, question.layout
    estimated, sign = layout.roles.propensity == ESTIMATE, -1.0 if layout.roles.minimize else 1.0
    found, constant = Estimation(tally, question.limits, estimated), tally.constant
    assert constant
    estimates = {name: _signed(found.by(name), sign) for name in ESTIMATORS}
    unwidened, (low, high) = found.lift_over_logging(), sorted([sign * tally.lowest, sign * tally.highest])
    over_logging = allowed_for(unwidened, found.logging_bias)
    shares = layout.shares(tally.policy.shares / found.mass)
    return Evaluation(
        estimates=estimates | {"dr": allowed_for(found.value().signed(sign), found.bias())},
        standard_error=found.standard_error(),
        over_logging=over_logging,
        over_constant=allowed_for(_lift_over_constant(found, totals.action_scores, question), found.bias(constant)),
        over_other=allowed_for(found.lift(tally.against), found.bias(tally.against)) if tally.against else None,
        logging_share=found.logging_baseline[0],
        uses=found.uses(),
        scored_rows=tally.rows,
        informative_rows=tally.rows - int(tally.at_ends.max()),
        value_range=(low, high),
        logged_value=sign * found.logged_mean,
        action_shares=shares,
        logged_shares=layout.shares(tally.logged_shares / found.mass),
        constant_shares=layout.shares(constant.shares / found.mass),
        overlap=found.overlap(),
        clusters=found.clusters() if layout.clustered else None,
        sensitivity=found.sensitivity(benchmark) if estimated else None,
        model_error=over_logging.below.shift - unwidened.below.shift,
        outcomes={name: own.as_outcome() for name, own in found.outcomes.items()},
        new_share=layout.new_share(shares),
        comparisons=totals.comparisons.comparisons(
            found, layout, question.control, "constant" if of_constant else "policy"
        ),
    )


def _lift_over_constant(found: Estimation, actions: ActionScores | None, question: Question) -> Estimate:
    layout, constant = question.layout, found.tally.constant
    assert constant
    lift, rare = found.lift(constant), rare_action_penalty(layout) < 0
    if actions is None:
        return lift
    best = int(np.argmax(np.where(rare, -np.inf, actions.scores.sum(axis=1))))
    runner_up = constant.disagreement and constant.shares[best] / found.mass < 1 - 1e-9
    if runner_up and not layout.roles.eligible and not question.limits:
        # The baseline was chosen on other rows and may be a runner-up, which would be too easy to beat.
        return replace(lift, floor=found.lift_over_action(actions.scores[best], constant))
    return lift


def _signed(found: Estimate | float | None, sign: float) -> Estimate | float | None:
    return found.signed(sign) if isinstance(found, Estimate) else None if found is None else sign * found
