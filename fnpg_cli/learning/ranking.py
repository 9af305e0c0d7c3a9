"""The best fixed ranking of a catalogue's items, which stands where fixed actions have the best constant one.

Too weak a ranking would make personalizing seem to pay. So it is not learned from each item's own few rewards, but from
a model: what that says of the item in a typical context, put right by how it rates the item where it was offered.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fnpg_cli.constraints.baselines import spread_out
from fnpg_cli.core.randomness import Stream, some_rows
from fnpg_cli.logs.log import Log
from fnpg_cli.logs.offers import Candidates, Offers
from fnpg_cli.models.design import Design
from fnpg_cli.models.slots import applied
from fnpg_cli.models.terms import Sum

_PAIRS = 200_000  # of a row and a candidate; the model's opinions have no noise, so more would change few ranks
_UNSTABLE = 0.05  # of the times that an item comes again: a feature that changes more often belongs to the decision
_SWEEPS = 4  # of centring the rows and the items in turn, since an item is rated against those offered with it


@dataclass(frozen=True)
class ItemRanking:
    """It holds no rows."""

    model: Sum
    design: Design
    typical: np.ndarray  # (inputs,) the middle of each number; a category is missing
    stable: np.ndarray  # bool, for each column of the candidates' own
    slope: float  # on the model's opinion in the typical context
    corrections: np.ndarray  # (actions,)

    @staticmethod
    def of(model: Sum, design: Design, log: Log, seed: int) -> "ItemRanking":
        """`log` is padded, and has the model's features."""
        log = log.take(some_rows(len(log), max(_PAIRS // log.slots, 1), Stream.RANKING_ROWS.seed(seed))).compact()
        assert isinstance(log.offers, Candidates)
        candidates, x = log.offers, np.sort(design.filled(log.x), axis=0)
        middle = x[np.isfinite(x).sum(axis=0) // 2, np.arange(x.shape[1])] if len(x) else np.zeros(x.shape[1])
        typical = np.where(np.isin(np.arange(x.shape[1]), design.numbers), middle, np.nan).astype(np.float32)
        changed, again = candidates.changes(len(log.actions))
        plain = ItemRanking(model, design, typical, changed <= _UNSTABLE * again, 1.0, np.zeros(len(log.actions)))
        gains = applied(model, design, log.x, candidates)
        row, item = np.nonzero(candidates.offered)[0], candidates.items[candidates.offered]
        gain, usual = (
            _centred(values, row) for values in (gains[candidates.offered], plain._opinions(candidates)[item])
        )
        slope = float(np.clip(gain @ usual / (usual @ usual or 1), 0, 1))
        corrections = _shrunk_effects(gain - slope * usual, row, item, len(log.actions))
        return ItemRanking(model, design, typical, plain.stable, slope, corrections)

    def means(self, candidates: Candidates) -> np.ndarray:
        """(actions,) on the model's scale. They are right for the items of these candidates."""
        return self.slope * self._opinions(candidates) + self.corrections

    def _opinions(self, candidates: Candidates) -> np.ndarray:
        place = candidates.example_of_each(len(self.corrections))
        met, opinions = np.flatnonzero(place >= 0), np.zeros(len(place))
        traits = np.where(self.stable, candidates.x[place[met]], self.typical[candidates.columns])
        alone = Candidates.of(np.array([len(met)]), np.arange(len(met)), traits, candidates.column)
        if len(met):
            found = applied(self.model, self.design, self.typical[None], alone)[0, : len(met)]
            opinions[met] = found - found.mean()
        return opinions


def ranking_logits(rankings: Sequence[ItemRanking], candidates: Offers) -> np.ndarray:
    """(actions,) by the sum of their models."""
    assert isinstance(candidates, Candidates)
    means = np.sum([ranking.means(candidates) for ranking in rankings], axis=0)
    return spread_out(means, means)


def _centred(values: np.ndarray, row: np.ndarray) -> np.ndarray:
    return np.asarray(values - (np.bincount(row, values) / np.bincount(row))[row])


def _shrunk_effects(values: np.ndarray, row: np.ndarray, item: np.ndarray, actions: int) -> np.ndarray:
    """Each item's mean, shrunk by empirical Bayes: what it owes to the few contexts that it met is no fixed rank."""
    offers, effects = np.bincount(item, minlength=actions), np.zeros(actions)
    met = np.count_nonzero(offers)
    for _ in range(_SWEEPS):
        left = _centred(values - effects[item], row) + effects[item]
        means = np.bincount(item, left, actions) / np.maximum(offers, 1)
        within = ((left - means[item]) ** 2).sum() / (len(left) - met) if len(left) > met else np.inf
        between = max(float(offers @ means**2 - met * within), 0) / max(len(left), 1) if len(left) > met else 0.0
        effects = means * offers * between / np.maximum(offers * between + within, 1e-300)
    return effects
