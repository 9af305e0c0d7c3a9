"""What giving an action to every row does, against giving the control: in the whole log, or in each of some groups."""

from dataclasses import dataclass, field

import numpy as np

from fnpg_cli.core.arrays import einsum
from fnpg_cli.evaluation.interval import Estimate
from fnpg_cli.evaluation.sums import BY_GROUP, SHARED, GroupedSums, occupied
from fnpg_cli.evaluation.value.estimation import Confounding, Estimation
from fnpg_cli.evaluation.value.tally import COARSE_GROUPS
from fnpg_cli.logs.weighting import importance_by_action, importance_weighted
from fnpg_cli.nuisance.scored_rows import ScoredRows

_CELLS, _LEAST_GROUPS = 2**19, 16  # of one array of sums; with many actions or levels, rows share fewer groups


def group_count(cells: int) -> int:
    """A power of two, so that finer groups add up to coarser ones."""
    return int(np.clip(2 ** int(np.log2(max(_CELLS / cells, 1))), _LEAST_GROUPS, COARSE_GROUPS))


@dataclass(frozen=True)
class EffectSums(GroupedSums):
    """Weighted sums over the rows that may have both an action and the control, as (levels, actions, groups)."""

    mass: np.ndarray = field(metadata=BY_GROUP)
    gap: np.ndarray = field(metadata=BY_GROUP)  # of the action's doubly robust score less the control's
    importance: np.ndarray = field(metadata=BY_GROUP)  # of the action's importance weights
    control_importance: np.ndarray = field(metadata=BY_GROUP)
    control: int = field(metadata=SHARED)
    moments: np.ndarray  # (actions, 3) of those weights, their squares and their cubes
    guessed: np.ndarray  # (2, levels, actions) of the rows whose menus lacked the action, and the control
    # For the allowance for the models' error, where the propensities are estimated; see `Confounding`
    imbalance: np.ndarray | None = field(metadata=BY_GROUP)
    predicted: np.ndarray  # (3, actions) of the predicted gap, of the action's rows, and of their predictions

    @staticmethod
    def of(rows: ScoredRows, eligible: np.ndarray | None, control: int, level: np.ndarray, levels: int) -> "EffectSums":
        actions = rows.predicted.shape[1]
        (groups, group), every = occupied(rows.unit, group_count(levels * actions)), np.arange(actions)
        cell = ((level[:, None] * actions + every) * len(groups) + group[:, None]).ravel()
        both = np.ones((len(rows), actions), bool) if eligible is None else eligible & eligible[:, [control]]
        weight = rows.weight[:, None] * both

        def summed(values: np.ndarray | float) -> np.ndarray:
            return np.bincount(cell, (weight * values).ravel(), levels * actions * len(groups)).reshape(
                levels, actions, -1
            )

        importance = importance_by_action(rows.action, rows.propensity, actions)
        predicted = rows.predicted - rows.predicted[:, [control]]
        weighted = importance_weighted(rows.weight, rows.propensity) * both[np.arange(len(rows)), rows.action]
        never = rows.never_tried
        guessed = np.zeros((2, levels, actions))
        if never is not None:
            guessed[:] = summed(never).sum(axis=2), summed(never[:, [control]]).sum(axis=2)
        by_action = [np.bincount(rows.action, values, actions) for values in (rows.weight, rows.weight * rows.expected)]
        return EffectSums(
            groups,
            summed(1.0),
            summed(rows.scores - rows.scores[:, [control]]),
            summed(importance),
            summed(importance[:, [control]]),
            control,
            np.array([np.bincount(rows.action, weighted**power, actions) for power in (1, 2, 3)]).T,
            guessed,
            None
            if rows.estimated is None
            else summed((importance - importance[:, [control]]) * rows.expected[:, None] - predicted),
            np.array([einsum("ia,ia->a", weight, predicted), *by_action]),
        )

    def effects(self, found: Estimation, level: int = 0) -> dict[int, Estimate]:
        """In units of gain, for each logged action that some of the level's rows may have beside the control."""
        effects, control = {}, self.control
        for action in np.flatnonzero(self.mass[level].any(axis=1) & (self.moments[:, 0] > 0)).tolist():
            if action != control:
                mass, sides = self.mass[level, action], ((self.importance, action), (self.control_importance, control))
                unsupported = sum(
                    found.missing(sums[level, action], mass, self.moments[side], guessed[level, action])
                    for (sums, side), guessed in zip(sides, self.guessed, strict=True)
                )
                weight = found.typical(self.moments[action] + self.moments[control])
                effects[action] = found.difference(self.gap[level, action], mass, weight, unsupported)
        return effects

    def bias(self, found: Estimation, action: int) -> float:
        """That the nuisance models' errors may leave in the whole log's effect."""
        if self.imbalance is None or not self.mass[:, action].any():
            return 0.0
        mass, (gap, rows, seen) = self.mass[:, action].sum(axis=0), self.predicted
        weights = (self.importance[:, action] - self.control_importance[:, action]).sum(axis=0)
        imbalance = self.imbalance[:, action].sum(axis=0) - found.tally.predicted_moments[0] / found.mass * weights
        unadjusted = seen[action] / rows[action] - seen[self.control] / (rows[self.control] or 1)
        return Confounding(imbalance, gap[action] - unadjusted * mass.sum(), mass).bias(found.tally)
