"""From a tally to values, lifts and uses of limits, in units of gain."""

import math
from dataclasses import replace

import numpy as np

from fnpg_cli.constraints.baselines import logging_share
from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.rare_actions import rare_action_penalty
from fnpg_cli.core.text import by_label
from fnpg_cli.evaluation.estimator import Unseen
from fnpg_cli.evaluation.estimators import ESTIMATORS
from fnpg_cli.evaluation.interval import Estimate
from fnpg_cli.evaluation.model_error import Confounding, allowance
from fnpg_cli.evaluation.result import Evaluation, LimitUse, Overlap
from fnpg_cli.evaluation.sensitivity import Benchmark, Sensitivity
from fnpg_cli.evaluation.tally import COARSE_GROUPS, WEIGHT_EDGES, PolicySums, Tally
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.roles import ESTIMATE

_SURE = 0.9999  # that support is missing; a fair trial's chance imbalance must not pass for it


class Estimation:
    def __init__(self, tally: Tally) -> None:
        self.tally, self.policy, self._used = tally, tally.policy, tally.mass > 0
        self.mass = float(tally.mass.sum())
        self.logged_mean = float(tally.gain.sum() / self.mass)
        self._row_weight = self.mass / tally.rows
        # A reward that never varied, such as no clicks at all, is given a unit of room.
        lowest, highest = tally.lowest, tally.highest if tally.highest > tally.lowest else tally.lowest + 1
        means = self.logged_mean, self.policy.predicted / self.mass
        weight, unsupported = self._typical(self.policy.moments), self.unsupported(self.policy)
        self.unseen = Unseen(lowest, highest, max(means) - lowest, highest - min(means), weight, unsupported)

    def by(self, estimator: str) -> Estimate | float | None:
        sums, masses = self.policy.estimators[estimator][:, self._used]
        return ESTIMATORS[estimator].estimate(sums, masses, self.unseen)

    def value(self) -> Estimate:
        found = self.by("dr")
        assert isinstance(found, Estimate)
        return found

    def standard_error(self) -> float:
        """Of `value`. The intervals do not rest on it, because a normal one is too often too short."""
        sums = self.policy.score
        return float(np.hypot.reduce(sums - sums.sum() / self.mass * self.tally.mass) / self.mass)

    def lift(self, baseline: PolicySums) -> Estimate:
        """The paired difference from another policy on the same rows."""
        unsupported = min(baseline.disagreement / self.mass, self.unseen.unsupported + self.unsupported(baseline))
        return self._difference(baseline.score, self._gap_weight(baseline), unsupported)

    def lift_over_logging(self, share: float, rest: PolicySums) -> Estimate:
        """Over following the logging policy for a `share` of the rows, and the policy `rest` otherwise."""
        baseline = share * self.tally.gain + (1 - share) * rest.score
        unsupported = self.unseen.unsupported + (1 - share) * self.unsupported(rest)
        return self._difference(baseline, self.unseen.weight, unsupported)

    def lift_over_action(self, action: int, like: PolicySums) -> Estimate:
        """Over giving every row one action, whose importance weights are taken to be `like` that policy's."""
        mass, value = (sums.reshape(-1, COARSE_GROUPS).sum(axis=0) for sums in (self.tally.mass, self.policy.score))
        gap, reach = value - self.tally.action_scores[action], self._reach(self._gap_weight(like))
        return Estimate.of_ratio(gap[mass > 0], mass[mass > 0], reach, reach)

    def uses(self, limits: Limits) -> dict[str, LimitUse]:
        return {
            name: LimitUse(float(bound), self._mean(sums, 0, float(usage.max()) * self._row_weight))
            for name, bound, usage, sums in zip(
                limits.names, limits.bounds, limits.usage, self.policy.usage, strict=True
            )
        }

    def unsupported(self, policy: PolicySums) -> float:
        """The share of decisions that the log demonstrably never shows: importance weights should average 1."""
        mean_weight = self._mean(policy.importance, 0, self._typical(policy.moments))
        return 1 - mean_weight.interval().upper if mean_weight.interval(_SURE).upper < 1 else 0.0

    def sensitivity(self, benchmark: Benchmark | None, share: float, rest: PolicySums) -> Sensitivity:
        """Of `lift_over_logging`. Against a mix of two policies, nu is at most the mix of the two nus."""
        plain, debiased = self.policy.representer / self.mass
        nu = share * math.sqrt(debiased if debiased > 0 else plain)
        nu += (1 - share) * math.sqrt(rest.gap_moments[1] / self._row_weight / self.mass)
        return Sensitivity(nu * math.sqrt(self.tally.residual_squares / self.mass), benchmark)

    def clusters(self) -> float:
        """As many equal clusters as would be as informative, about all the rows or about those that got the policy."""
        return min(
            float(sums.sum() ** 2 / (sums @ sums)) for sums in (self.tally.mass, self.policy.importance) if sums.any()
        )

    def overlap(self) -> Overlap:
        weights, squares, _ = self.policy.moments
        return Overlap(
            effective_rows=float(weights**2 / squares) if squares else 0.0,
            max_weight=self.policy.max_weight,
            mean_weight=float(self.policy.importance.sum() / self.mass),
            matched_rows=self.policy.matched_rows,
            min_propensity=self.tally.min_propensity,
            unsupported_share=self.unseen.unsupported,
            weight_edges=WEIGHT_EDGES.tolist(),
            weight_rows=self.policy.weight_rows.tolist(),
        )

    def _mean(self, sums: np.ndarray, down: float, up: float) -> Estimate:
        return Estimate.of_ratio(sums[self._used], self.tally.mass[self._used], down, up)

    def _difference(self, baseline: np.ndarray, weight: float, unsupported: float) -> Estimate:
        reach, unknown = self._reach(weight), min(unsupported, 1) * (self.unseen.highest - self.unseen.lowest)
        return self._mean(self.policy.score - baseline, reach, reach).widened(unknown, unknown)

    def _reach(self, weight: float) -> float:
        """How far one missed row of this weight could move a sum of differences."""
        return weight * max(self.unseen.below_model, self.unseen.above_model)

    def _typical(self, moments: np.ndarray) -> float:
        """The importance weight of the rows that make up the variance, which a missed row would probably have too."""
        _, squares, cubes = moments
        return float(cubes / squares) if squares else self._row_weight

    def _gap_weight(self, baseline: PolicySums) -> float:
        if not baseline.disagreement:
            return 0.0
        return self._typical(baseline.gap_moments if baseline.gap_moments[0] > 0 else self.policy.moments)


def evaluation_of(tally: Tally, layout: Layout, limits: Limits, benchmark: Benchmark | None) -> Evaluation:
    found, constant, sign = Estimation(tally), tally.constant, -1.0 if layout.roles.minimize else 1.0
    assert constant
    fallbacks = [tally.least_use, constant] if tally.least_use else [constant]
    share, rest = logging_share(
        limits, tally.logged_shares / found.mass, [own.shares / found.mass for own in fallbacks]
    )
    over_constant, rare = found.lift(constant), rare_action_penalty(layout.action_rows) < 0
    best = int(np.argmax(np.where(rare, -np.inf, tally.action_scores.sum(axis=1))))
    runner_up = constant.disagreement and constant.shares[best] / found.mass < 1 - 1e-9
    if runner_up and not layout.roles.eligible and not len(limits):
        # The baseline was chosen on other rows and may be a runner-up, which would be too easy to beat.
        over_constant = replace(over_constant, floor=found.lift_over_action(best, constant))
    low, high = sorted([sign * tally.lowest, sign * tally.highest])
    evaluation = Evaluation(
        estimates={name: _signed(found.by(name), sign) for name in ESTIMATORS},
        standard_error=found.standard_error(),
        over_logging=found.lift_over_logging(share, fallbacks[rest]),
        over_constant=over_constant,
        over_other=found.lift(tally.against) if tally.against else None,
        logging_share=share,
        uses=found.uses(limits),
        scored_rows=tally.rows,
        informative_rows=tally.rows - int(tally.at_ends.max()),
        value_range=(low, high),
        logged_value=sign * found.logged_mean,
        action_shares=by_label(layout.actions, tally.policy.shares / found.mass),
        logged_shares=by_label(layout.actions, tally.logged_shares / found.mass),
        constant_shares=by_label(layout.actions, constant.shares / found.mass),
        overlap=found.overlap(),
        clusters=found.clusters() if layout.clustered else None,
    )
    if layout.roles.propensity != ESTIMATE:
        return evaluation
    evaluation = _with_model_error(evaluation, tally, fallbacks[rest])
    return replace(evaluation, sensitivity=found.sensitivity(benchmark, share, fallbacks[rest]))


def _with_model_error(evaluation: Evaluation, tally: Tally, rest: PolicySums) -> Evaluation:
    """The logging policy's own value needs no model, so only its fallback `rest` adds to the lift's error."""
    own = Confounding.of(tally, tally.policy)

    def widened(found: Estimate, baseline: PolicySums | None, share: float = 1.0) -> Estimate:
        left = own.less(Confounding.of(tally, baseline), share) if baseline else own
        more = allowance(found, left.bias(tally))
        return found.widened(more, more)

    over_logging = widened(evaluation.over_logging, rest, 1 - evaluation.logging_share)
    return replace(
        evaluation,
        estimates=evaluation.estimates | {"dr": widened(evaluation.value, None)},
        over_logging=over_logging,
        over_constant=widened(evaluation.over_constant, tally.constant),
        over_other=evaluation.over_other and widened(evaluation.over_other, tally.against),
        model_error=over_logging.below.shift - evaluation.over_logging.below.shift,
    )


def _signed(found: Estimate | float | None, sign: float) -> Estimate | float | None:
    return found.signed(sign) if isinstance(found, Estimate) else None if found is None else sign * found
