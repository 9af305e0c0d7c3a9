"""What each action does, and for whom: the sums behind the effects, the groups of --by and the targeting curve."""

from dataclasses import dataclass, field, replace

import numpy as np

from fnpg_cli.core.messages import label_order
from fnpg_cli.evaluation.effects.actions import EffectSums, group_count
from fnpg_cli.evaluation.effects.targeting import Priorities, TargetingSums
from fnpg_cli.evaluation.interval import Estimate
from fnpg_cli.evaluation.result import Comparisons, GroupResult
from fnpg_cli.evaluation.sums import BY_GROUP, Additive, GroupedSums, occupied
from fnpg_cli.evaluation.value.estimation import Estimation, allowed_for
from fnpg_cli.evaluation.value.tally import POLICY, Policies
from fnpg_cli.logs.layout import Breakdown, Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.scored_rows import ScoredRows


@dataclass(frozen=True)
class LevelSums(GroupedSums):
    """Weighted sums for each level of one column of --by. All but `rows` and `shares` end in (levels, groups)."""

    rows: np.ndarray  # (levels,)
    mass: np.ndarray = field(metadata=BY_GROUP)
    gain: np.ndarray = field(metadata=BY_GROUP)
    effects: EffectSums | None
    scores: dict[str, np.ndarray] = field(metadata=BY_GROUP)  # of each policy, as are the next two
    importance: dict[str, np.ndarray] = field(metadata=BY_GROUP)
    shares: dict[str, np.ndarray]  # (levels, actions)

    @staticmethod
    def of(
        rows: ScoredRows, log: Log, policies: Policies, control: int | None, level: np.ndarray, levels: int
    ) -> "LevelSums":
        effects = _effect_sums(rows, log, control, level, levels)
        groups, group = occupied(rows.unit, group_count(levels * (log.slots if effects else 1)))
        cell = level * len(groups) + group

        def summed(values: np.ndarray | float) -> np.ndarray:
            return np.bincount(cell, rows.weight * values, levels * len(groups)).reshape(levels, -1)

        in_level = rows.weight * (level == np.arange(levels)[:, None])
        return LevelSums(
            groups,
            np.bincount(level, minlength=levels),
            summed(1.0),
            summed(rows.gain),
            effects,
            {name: summed(rows.score(policy)) for name, policy in policies.items()},
            {name: summed(rows.importance(policy)) for name, policy in policies.items()},
            {name: np.array([rows.shares(policy, weight) for weight in in_level]) for name, policy in policies.items()},
        )

    def lift(self, found: Estimation, level: int, policy: str) -> Estimate:
        """Over the logging policy, within the limits as for the whole log."""
        (share, rest), mass = found.logging_baseline, self.mass[level]
        baseline = share * self.gain[level] + (1 - share) * self.scores[rest][level]
        unsupported = found.missing(self.importance[policy][level], mass, found.policy.moments)
        return found.difference(self.scores[policy][level] - baseline, mass, found.unseen.weight, unsupported)


@dataclass(frozen=True)
class ComparisonSums(Additive):
    effects: EffectSums | None  # None without a control
    targeting: TargetingSums | None
    levels: dict[str, LevelSums]

    @staticmethod
    def of(
        rows: ScoredRows,
        log: Log,
        policies: Policies,
        ranked: tuple[np.ndarray, Priorities] | None,
        breakdowns: tuple[Breakdown, ...],
        control: int | None,
    ) -> "ComparisonSums":
        """`ranked` is the policy's logits and their ranking, if it has any."""
        columns = zip(breakdowns, () if log.by is None else log.by.T, strict=True)
        return ComparisonSums(
            _effect_sums(rows, log, control, np.zeros(len(rows), np.intp), 1),
            ranked and TargetingSums.of(rows, *ranked),
            {
                breakdown.feature.source: LevelSums.of(
                    rows, log, policies, control, breakdown.groups(codes), len(breakdown.labels)
                )
                for breakdown, codes in columns
            },
        )

    def comparisons(self, found: Estimation, layout: Layout, policy: str = POLICY) -> Comparisons:
        """Where the propensities are estimated, a group is allowed the same bias as the whole log."""
        actions, sign = layout.actions, -1.0 if layout.roles.minimize else 1.0
        overall, biases = dict[int, Estimate](), dict[int, float]()
        if self.effects:
            overall = self.effects.effects(found)
            biases = {action: self.effects.bias(found, action) for action in overall}

        def labelled(effects: dict[int, Estimate]) -> dict[str, Estimate]:
            order = [place for place in label_order(actions) if place in effects]
            return {actions[place]: allowed_for(effects[place], biases[place]).signed(sign) for place in order}

        def group(sums: LevelSums, level: int) -> GroupResult:
            shares = layout.action_set.shares(sums.shares[policy][level] / sums.mass[level].sum())
            lift = allowed_for(sums.lift(found, level, policy), found.logging_bias)
            effects = sums.effects.effects(found, level) if sums.effects else {}
            return GroupResult(int(sums.rows[level]), shares, lift, labelled(effects))

        groups = {
            column: {label: group(sums, level) for level, label in enumerate(breakdown.labels) if sums.rows[level]}
            for breakdown, (column, sums) in zip(layout.breakdowns, self.levels.items(), strict=True)
        }
        if not self.effects:
            return Comparisons(None, {}, groups, None)
        if targeting := (self.targeting.targeting(found, self.effects) if self.targeting else None):
            targeting = replace(targeting, autoc=allowed_for(targeting.autoc, max(biases.values(), default=0.0)))
        return Comparisons(actions[self.effects.control], labelled(overall), groups, targeting)


def _effect_sums(rows: ScoredRows, log: Log, control: int | None, level: np.ndarray, levels: int) -> EffectSums | None:
    return None if control is None else EffectSums.of(rows, log.eligible, control, level, levels)
