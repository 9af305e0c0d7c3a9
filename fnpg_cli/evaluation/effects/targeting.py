"""Whether treating the rows that a policy ranks first beats treating rows at random.

To treat a row is to give it the policy's favourite action other than the control. Rows are ranked by how much the
policy prefers that to the control. With u a row's share of rows ranked above it, and G its doubly robust effect less
its action's mean effect, the gain from treating the top share q is the mean of 1[u < q] G. Over q that is the TOC of
Yadlowsky, Fleming, Shah, Brunskill and Wager, whose area, the AUTOC, is the mean of -log(u) G.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import xlogy

from fnpg_cli.evaluation.effects.actions import EffectSums, group_count
from fnpg_cli.evaluation.interval import Estimate
from fnpg_cli.evaluation.result import Targeting
from fnpg_cli.evaluation.sums import BY_GROUP, GroupedSums, occupied
from fnpg_cli.evaluation.value.estimation import Estimation
from fnpg_cli.nuisance.scored_rows import ScoredRows

SHARES = np.arange(1, 11) / 10
_DECIMALS = 4  # of a priority: equal rows must tie, though single precision may round them apart in other batches
_TYPICAL_WEIGHT = 2.0  # of -log(u) less its mean, among the rows that make up the variance


def priorities(logits: np.ndarray, control: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's treatment and priority. The priority is not finite where the row has no choice between the two."""
    others = np.where(np.arange(logits.shape[1]) == control, -np.inf, logits)
    with np.errstate(invalid="ignore"):
        return others.argmax(axis=1), np.round(others.max(axis=1) - logits[:, control], _DECIMALS)


@dataclass(frozen=True)
class Priorities:
    """The priorities of some rows, against which any row can be ranked on its own."""

    control: int
    descending: np.ndarray  # negated, for searching
    above: np.ndarray  # (rows + 1,) the share of the weight before each place

    @staticmethod
    def of(logits: np.ndarray, weight: np.ndarray, control: int) -> "Priorities":
        priority = priorities(logits, control)[1]
        order = np.argsort(-priority, kind="stable")
        order = order[np.isfinite(priority[order])]
        return Priorities(control, -priority[order], np.append(0, np.cumsum(weight[order]) / weight[order].sum()))

    def weights(self, priority: np.ndarray) -> np.ndarray:
        """(shares + 1, rows) 1[u < q] for each share, then -log(u). Tied rows get the mean over their places."""
        low, high = (self.above[np.searchsorted(self.descending, -priority, side)] for side in ("left", "right"))
        half = (low == high) / (2 * len(self.above))
        low, high = np.clip(low - half, 0, 1), np.clip(high + half, 0, 1)
        logs = 1 - (xlogy(high, high) - xlogy(low, low)) / (high - low)
        return np.vstack([np.clip((SHARES[:, None] - low) / (high - low), 0, 1), logs])


@dataclass(frozen=True)
class TargetingSums(GroupedSums):
    """Weighted sums over the rows that can be ranked, for each of the ranking's weights."""

    mass: np.ndarray = field(metadata=BY_GROUP)  # (groups,)
    treated: np.ndarray = field(metadata=BY_GROUP)  # (weights, actions, groups)
    gap: np.ndarray = field(metadata=BY_GROUP)  # (weights, groups) of the doubly robust effects
    choosing: np.ndarray = field(metadata=BY_GROUP)  # (2, actions, groups) of rows with the choice, and effects

    @staticmethod
    def of(rows: ScoredRows, logits: np.ndarray, ranking: Priorities) -> "TargetingSums":
        action, priority = priorities(logits, control := ranking.control)
        actions, ranked = logits.shape[1], np.flatnonzero(np.isfinite(priority))
        numbers, group = occupied(rows.unit, _group_count(actions))
        groups, choice = len(numbers), rows.weight[:, None] * (np.isfinite(logits) & np.isfinite(logits[:, [control]]))
        cell = (np.arange(actions) * groups + group[:, None]).ravel()
        lines = choice, choice * (rows.scores - rows.scores[:, [control]])
        choosing = np.reshape([np.bincount(cell, line.ravel(), actions * groups) for line in lines], (2, actions, -1))
        group, action, weights = group[ranked], action[ranked], ranking.weights(priority[ranked])
        weights, gap = weights * rows.weight[ranked], rows.scores[ranked, action] - rows.scores[ranked, control]
        treated = [np.bincount(action * groups + group, line, actions * groups) for line in weights]
        return TargetingSums(
            numbers,
            np.bincount(group, rows.weight[ranked], groups).astype(np.float64),
            np.array(treated, np.float64).reshape(len(weights), actions, groups),
            np.array([np.bincount(group, line * gap, groups) for line in weights], np.float64),
            choosing,
        )

    def targeting(self, found: Estimation, effects: EffectSums) -> Targeting | None:
        """`effects` are those of the whole log. None if no row can be ranked."""
        if not self.mass.any():
            return None
        (mass, gap), control = self.choosing, effects.control
        total = np.maximum(mass.sum(axis=1, keepdims=True), 1e-300)
        mean, treated = gap.sum(axis=1, keepdims=True) / total, self.treated.sum(axis=2)
        # The mean effects are estimates too, and the last term is their error.
        sums = self.gap - (self.treated * mean).sum(axis=1) - treated @ ((gap - mean * mass) / total)
        given = treated[-1] > 0
        weight = found.typical(effects.moments[given].sum(axis=0) + effects.moments[control])
        share, logged = treated[-2] / self.mass.sum(), effects.importance[0].sum(axis=1) > 0
        unknown = float(share @ ~logged) if logged[control] else 1.0

        def estimate(gaps: np.ndarray, times: float) -> Estimate:
            return found.difference(gaps, self.mass, times * weight, unknown)

        curve = [estimate(gaps, max(q, 1 - q)) for gaps, q in zip(sums, SHARES.tolist(), strict=False)]
        return Targeting(estimate(sums[-1], _TYPICAL_WEIGHT), SHARES.tolist(), curve)


def _group_count(actions: int) -> int:
    return group_count((len(SHARES) + 1) * actions)
