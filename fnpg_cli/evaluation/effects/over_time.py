"""Whether an action's effect changes with the date. Each start of a period is tried as the line from early to late."""

from dataclasses import dataclass, field

import numpy as np

from fnpg_cli.core.messages import Notice, as_argument, quote
from fnpg_cli.evaluation.effects.actions import group_count
from fnpg_cli.evaluation.interval import Estimate, Tail
from fnpg_cli.evaluation.sums import BY_GROUP, SHARED, GroupedSums, occupied
from fnpg_cli.logs.layout import GIVES_AWAY_REWARD, Layout, Periods
from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.scored_rows import ScoredRows

_FALSE_ALARMS = 0.01  # a bound, for all the actions and lines together
_MATERIAL = 1 / 3  # of the larger effect; a smaller change is detectable in a large log, but changes no decision
_LEAST_GROUPS = 8  # on each side of the line
_FALLEN = 0.9  # of their earlier mean, the last period's rewards are under this if many are still to come


@dataclass(frozen=True)
class PeriodSums(GroupedSums):
    """Weighted sums over the rows on which both an action and the control were tried, as (periods, actions, groups)."""

    mass: np.ndarray = field(metadata=BY_GROUP)
    gap: np.ndarray = field(metadata=BY_GROUP)  # of the action's doubly robust score less the control's
    of_control: np.ndarray = field(metadata=BY_GROUP)  # of the control's
    control: int = field(metadata=SHARED)

    @staticmethod
    def of(rows: ScoredRows, log: Log, periods: Periods | None, control: int | None) -> "PeriodSums | None":
        if periods is None or control is None or log.period is None:
            return None
        actions, tried = rows.predicted.shape[1], log.tried
        groups, group = occupied(rows.unit, group_count(len(periods) * actions))
        shape = len(periods), actions, len(groups)
        cell = np.ravel_multi_index((log.period.clip(0)[:, None], np.arange(actions), group[:, None]), shape).ravel()
        weight = (rows.weight * (log.period >= 0))[:, None] * np.ones(actions)
        weight = weight if tried is None else weight * (tried & tried[:, [control]])
        each = 1.0, rows.scores - rows.scores[:, [control]], rows.scores[:, [control]]
        mass, gap, of_control = (
            np.bincount(cell, (weight * one).ravel(), np.prod(shape)).reshape(shape) for one in each
        )
        return PeriodSums(groups, mass, gap, of_control, control)

    def notices(self, layout: Layout) -> list[Notice]:
        """About the surest change, if there is one."""
        actions = [action for action in layout.action_set.logged if action != self.control]
        lines = [(action, line) for action in actions for line in range(1, len(self.mass))]
        confidence = 1 - _FALSE_ALARMS / max(len(lines), 1)
        found = {pair: self._sureness(*pair, confidence, layout.reward_range[0] >= 0) for pair in lines}
        surest = max(found, key=found.__getitem__, default=None)
        return [self._notice(*surest, layout)] if surest and found[surest] > 1 else []

    def _sureness(self, action: int, line: int, confidence: float, has_ratio: bool) -> float:
        """Above 1 if the effect changes. One that stays the same share of the control's value does not."""
        mass, gap, of_control = (_sides(sums[:, action], line) for sums in (self.mass, self.gap, self.of_control))
        if (groups := int(np.count_nonzero(mass, axis=1).min())) < _LEAST_GROUPS:
            return 0.0
        effects = gap.sum(axis=1) / mass.sum(axis=1)
        if np.ptp(effects) <= _MATERIAL * np.abs(effects).max():
            return 0.0
        sureness = _change(gap, mass, groups, confidence)
        if sureness > 1 and has_ratio and of_control.sum(axis=1).prod() > 0:
            return sureness * (_change(gap, of_control, groups, confidence) > 1)
        return sureness

    def _notice(self, action: int, line: int, layout: Layout) -> Notice:
        assert layout.periods
        column, start, roles = layout.periods.feature.source, layout.periods.start_of(line), layout.roles
        sign, mass = -1 if roles.minimize else 1, self.mass[:, action].sum(axis=1)
        early, late = sign * _sides(self.gap[:, action].sum(axis=1), line) / _sides(mass, line)
        words = [
            f"The effect of {quote(layout.actions[action])} against {quote(layout.actions[self.control])} changes with "
            f"{quote(column)}: it is {early:+.2g} before {start}, and {late:+.2g} from then on. The figures are an "
            "average, which may not last."
        ]
        rewards = sign * (self.of_control[:, action] + self.gap[:, action] / 2).sum(axis=1)
        fallen = rewards[-1] * mass[:line].sum() < _FALLEN * rewards[:line].sum() * mass[-1]
        if fallen and layout.reward_range[0] == 0 and not roles.pending and layout.periods.feature.is_date:
            dated = next((name for name, why in layout.left_out.items() if why.endswith(GIVES_AWAY_REWARD)), None)
            words.append(
                "If the latest rows' rewards are not all in yet, give the date of each event in the reward's place: "
                f"pass --reward {as_argument(dated) if dated else 'COLUMN'} --since {as_argument(column)} --chance "
                f"--ignore {as_argument(str(roles.reward))}, and --horizon with the days that count."
            )
        words.append("If the effect itself has changed, as a novelty wears off, fit on the later rows only.")
        return Notice("effect_drift", " ".join(words))


def _sides(sums: np.ndarray, line: int) -> np.ndarray:
    """(2, ...) of the periods before the line, and of the rest."""
    return np.array([sums[:line].sum(axis=0), sums[line:].sum(axis=0)])


def _change(sums: np.ndarray, masses: np.ndarray, groups: int, confidence: float) -> float:
    """How far a ratio of (2, groups) sums moves from early to late, in margins of error. A group may span both."""
    totals = masses.sum(axis=1, keepdims=True)
    ratios = sums.sum(axis=1, keepdims=True) / totals
    early, late = (sums - ratios * masses) / totals
    change = float(ratios[1, 0] - ratios[0, 0])
    tail = Tail.of(np.sign(change) * (early - late), 0, 0)
    margin = abs(change) - Estimate(abs(change), tail, tail, groups).interval(confidence).lower
    return abs(change) / max(margin, 1e-9 * abs(change), 1e-300)
