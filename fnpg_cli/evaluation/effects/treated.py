"""What an action did for the rows that got it, against giving them the control.

Each of those rows has a residual from the model of the control's reward. The effect is their mean, less that of the
control's own rows, weighted by the odds of the action so that they are like the treated.
"""

from dataclasses import dataclass, field

import numpy as np

from fnpg_cli.evaluation.effects.actions import EffectSums, group_count
from fnpg_cli.evaluation.interval import Estimate
from fnpg_cli.evaluation.sums import BY_GROUP, GroupedSums, occupied
from fnpg_cli.evaluation.value.estimation import Confounding, Estimation, allowed_for
from fnpg_cli.logs.log import Log
from fnpg_cli.logs.weighting import importance_weighted, is_even
from fnpg_cli.nuisance.scored_rows import ScoredRows


@dataclass(frozen=True)
class TreatedSums(GroupedSums):
    """The first two are (3, actions, groups): of the weights, the residuals, and that model's predictions."""

    treated: np.ndarray = field(metadata=BY_GROUP)
    controls: np.ndarray = field(metadata=BY_GROUP)
    moments: np.ndarray  # (actions, 3) of the weights of both, their squares and their cubes
    guessed: np.ndarray  # (actions,) of the treated rows whose menus lacked the control
    rough: int  # rows whose odds are only approximate

    @staticmethod
    def of(rows: ScoredRows, log: Log, control: int) -> "TreatedSums":
        actions, base = rows.predicted.shape[1], rows.predicted[:, control]
        (groups, group), of_control = occupied(rows.unit, group_count(actions)), rows.action == control
        values, every = np.array([np.ones(len(rows)), rows.gain - base, base]), np.arange(actions)
        weight = rows.weight * ~of_control * (True if (permitted := log.permitted) is None else permitted[:, control])
        chances, rough = _chances(rows, log, control)
        odds = importance_weighted(rows.weight[of_control, None] * chances, rows.propensity[of_control, None])

        def summed(action: np.ndarray, place: np.ndarray, lines: np.ndarray) -> np.ndarray:
            cell = (action * len(groups) + place).ravel()
            found = [np.bincount(cell, line.ravel(), actions * len(groups)) for line in lines]
            return np.reshape(found, (3, actions, -1)).astype(np.float64)

        never = 0 if rows.never_tried is None else rows.never_tried[:, control]
        moments = [np.bincount(rows.action, weight**power, actions) + (odds**power).sum(axis=0) for power in (1, 2, 3)]
        return TreatedSums(
            groups,
            summed(rows.action, group, values * weight),
            summed(every, group[of_control, None], values[:, of_control, None] * odds),
            np.array(moments).T,
            np.bincount(rows.action, weight * never, actions),
            rough,
        )

    def effects(self, found: Estimation, overall: EffectSums) -> dict[int, Estimate]:
        """In units of gain. `overall` has the whole log's sums."""
        given = np.flatnonzero(self.treated[0].any(axis=1)).tolist()
        return {action: self._effect(found, overall, action) for action in given}

    def _effect(self, found: Estimation, overall: EffectSums, action: int) -> Estimate:
        treated, controls, moments = self.treated[:, action], self.controls[:, action], self.moments[action]
        mass, like = treated[0].sum(), controls[0].sum()
        means = controls.sum(axis=1, keepdims=True) / (like or 1)
        _, gap, imbalance = treated - means * treated[0] - mass / (like or 1) * (controls - means * controls[0])
        # Exact odds should add up to the treated rows. Some groups have none of those, so both kinds are the measure.
        both = treated[0] + controls[0]
        short = found.missing(both if self.rough else 2 * controls[0], both, moments, self.guessed[action])
        unsupported = short * both.sum() / mass if like else 1.0
        effect = found.difference(gap, treated[0], found.typical(moments), unsupported)
        if overall.imbalance is None and not self.rough:
            return effect
        _, rows, seen = overall.predicted[:, overall.control]
        adjustment = treated[2].sum() - mass * seen / (rows or 1)
        return allowed_for(effect, Confounding(imbalance, adjustment, treated[0]).bias(found.tally))


def _chances(rows: ScoredRows, log: Log, control: int) -> tuple[np.ndarray, int]:
    """(control's rows, actions) each action's propensity, and in how many of the rows it may be wrong.

    A log has only that of the logged action. The rest is taken to be split evenly, which is right for two actions and
    for an even draw, and makes no difference to any other fixed split.
    """
    of_control = rows.action == control
    possible = np.ones(rows.predicted.shape, bool) if (known := log.possible) is None else known
    others = possible[of_control] & (np.arange(possible.shape[1]) != control)
    if rows.estimated is not None:
        return rows.estimated[of_control] * others, 0
    choices, left = possible.sum(axis=1), 1 - rows.propensity[of_control, None]
    rough = np.count_nonzero((choices > 2) & ~is_even(rows.propensity, choices))
    return left * others / np.maximum(others.sum(axis=1, keepdims=True), 1), int(rough)
