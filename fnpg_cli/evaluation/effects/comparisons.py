"""What each action does, and for whom: the sums behind the effects, the groups of --by and the targeting curve."""

from dataclasses import dataclass, field, replace

import numpy as np

from fnpg_cli.core.messages import label_order
from fnpg_cli.evaluation.effects.actions import EffectSums, group_count
from fnpg_cli.evaluation.effects.targeting import Priorities, TargetingSums
from fnpg_cli.evaluation.effects.treated import TreatedSums
from fnpg_cli.evaluation.interval import Estimate
from fnpg_cli.evaluation.result import Comparisons, GroupResult, WhereTried
from fnpg_cli.evaluation.sums import BY_GROUP, Additive, GroupedSums, occupied
from fnpg_cli.evaluation.value.estimation import Estimation, allowed_for
from fnpg_cli.evaluation.value.tally import POLICY, Policies
from fnpg_cli.logs.layout import Breakdown, Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.scored_rows import ScoredRows


@dataclass(frozen=True)
class LevelSums(GroupedSums):
    """Weighted sums for each level of one column of --by. Those by group end in (levels, groups)."""

    rows: np.ndarray  # (levels,)
    mass: np.ndarray = field(metadata=BY_GROUP)
    gain: np.ndarray = field(metadata=BY_GROUP)
    effects: EffectSums | None
    scores: dict[str, np.ndarray] = field(metadata=BY_GROUP)  # of each policy, as are the next two
    importance: dict[str, np.ndarray] = field(metadata=BY_GROUP)
    shares: dict[str, np.ndarray]  # (levels, actions)
    guessed: dict[str, np.ndarray]  # (levels,) see PolicySums

    @staticmethod
    def of(
        rows: ScoredRows, log: Log, policies: Policies, control: int | None, level: np.ndarray, levels: int
    ) -> "LevelSums":
        effects = None if control is None else EffectSums.of(rows, log.permitted, control, level, levels)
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
            {name: in_level @ rows.guessed(policy) for name, policy in policies.items()},
        )

    def lift(self, found: Estimation, level: int, policy: str) -> Estimate:
        """Over the logging policy, within the limits as for the whole log."""
        (share, rest), mass = found.logging_baseline, self.mass[level]
        baseline = share * self.gain[level] + (1 - share) * self.scores[rest][level]
        guessed = self.guessed[policy][level]
        unsupported = found.missing(self.importance[policy][level], mass, found.policy.moments, guessed)
        return found.lift_over(self.scores[policy][level], baseline, mass, found.unseen.weight, unsupported)


@dataclass(frozen=True)
class ComparisonSums(Additive):
    effects: EffectSums | None  # None without a control, as are the next two
    on_treated: TreatedSums | None
    where_tried: EffectSums | None  # None too without menus, as is the next
    by_support: LevelSums | None  # level 1 has the policy's decisions that were not tried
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
        whole, effects, on_treated, where_tried, by_support = np.zeros(len(rows), np.intp), None, None, None, None
        if control is not None:
            effects = EffectSums.of(rows, log.permitted, control, whole, 1)
            on_treated = TreatedSums.of(rows, log, control)
            if log.untried is not None:
                where_tried = EffectSums.of(rows, log.tried, control, whole, 1)
                untried = ((policies[POLICY] > 0) & (log.untried > 0)).any(axis=1)
                by_support = LevelSums.of(rows, log, policies, None, np.asarray(untried, np.intp), 2)
        return ComparisonSums(
            effects,
            on_treated,
            where_tried,
            by_support,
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

        def labelled(effects: dict[int, Estimate]) -> dict[str, Estimate]:
            return {actions[place]: effects[place].signed(sign) for place in label_order(actions) if place in effects}

        def effects_of(sums: EffectSums | None, whole: EffectSums | None, level: int = 0) -> dict[str, Estimate]:
            if not (sums and whole):
                return {}
            effects = sums.effects(found, level).items()
            return labelled({action: allowed_for(effect, whole.bias(found, action)) for action, effect in effects})

        def lift(sums: LevelSums, level: int) -> Estimate:
            return allowed_for(sums.lift(found, level, policy), found.logging_bias)

        def group(sums: LevelSums, level: int) -> GroupResult:
            shares = layout.action_set.shares(sums.shares[policy][level] / sums.mass[level].sum())
            effects = effects_of(sums.effects, self.effects, level)
            return GroupResult(int(sums.rows[level]), shares, lift(sums, level), effects)

        groups = {
            column: {label: group(sums, level) for level, label in enumerate(breakdown.labels) if sums.rows[level]}
            for breakdown, (column, sums) in zip(layout.breakdowns, self.levels.items(), strict=True)
        }
        if not (self.effects and self.on_treated):
            return Comparisons(None, {}, groups, None)
        tried, overall = self.where_tried or self.effects, effects_of(self.effects, self.effects)
        if targeting := (self.targeting.targeting(found, tried) if self.targeting else None):
            bias = max((tried.bias(found, actions.index(action)) for action in overall), default=0.0)
            targeting = replace(targeting, autoc=allowed_for(targeting.autoc, bias))
        shares, support = dict(zip(actions, tried.mass[0].sum(axis=1) / found.mass, strict=True)), self.by_support
        where_tried = overall if tried is self.effects else effects_of(tried, tried)
        return Comparisons(
            actions[self.effects.control],
            overall,
            groups,
            targeting,
            {action: WhereTried(effect, min(float(shares[action]), 1.0)) for action, effect in where_tried.items()},
            labelled(self.on_treated.effects(found, self.effects)),
            float(support.mass[1].sum() / found.mass) if support else 0.0,
            lift(support, 0) if support and support.rows.all() else None,
        )
