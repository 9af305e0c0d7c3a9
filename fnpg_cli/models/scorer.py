"""Applying a function that a catalogue's items share, to each candidate of each row."""

import numpy as np

from fnpg_cli.core.cores import Cores, blocks
from fnpg_cli.logs.candidates import Candidates
from fnpg_cli.models.design import Design
from fnpg_cli.models.terms import ByItem, Outputs, OwnOutput, Sum, Term, Trees

_BLOCK_PAIRS = 16_384  # of a row and a candidate, that stay in the cache


class CandidateOutputs(Outputs):
    """They are (rows, slots). Of `x` only the context is read."""

    def __init__(self, x: np.ndarray, design: Design, candidates: Candidates) -> None:
        super().__init__(x, x[:, :0])
        self._design, self._candidates = design, candidates
        self._pairs: tuple[np.ndarray, np.ndarray] | None = None  # their features, and the design's columns

    def tiled(self, bias: np.ndarray) -> np.ndarray:
        return np.tile(bias, (len(self.x), self._candidates.slots))

    def _of_term(self, term: Term | Sum) -> np.ndarray:
        """What reads only the context is applied once to each row."""
        own = self._candidates.columns
        if isinstance(term, OwnOutput):
            lines = term.lines.values.take(self._candidates.items, mode="clip")
            return np.take_along_axis(term.model(self.x, self._design.expand(self.x)), lines, axis=1)
        if isinstance(term, Trees) and not np.isin(term.forest.questions.feature, range(own.start, own.stop)).any():
            return np.broadcast_to(term(self.x, self.dense), (len(self.x), self._candidates.slots))
        if self._pairs is None:
            x = self._design.filled(self._candidates.pairs(self.x))
            self._pairs = x, self._design.expand(x)
        return self._candidates.in_slots(term(*self._pairs)[:, 0])


def outputs_on(x: np.ndarray, design: Design, candidates: Candidates | None) -> Outputs:
    """From features as a log has them."""
    x = design.filled(x)
    return Outputs(x, design.expand(x)) if candidates is None else CandidateOutputs(x, design, candidates)


def block_rows(slots: int) -> int:
    return max(_BLOCK_PAIRS // slots, 1)


def applied(
    function: Sum, design: Design, x: np.ndarray, candidates: Candidates | None, cores: Cores | None = None
) -> np.ndarray:
    """(rows, actions), or (rows, slots)."""

    def on_rows(rows: np.ndarray) -> np.ndarray:
        filled = design.filled(rows)
        return function(filled, design.expand(filled))

    if candidates is None:
        return cores.by_rows(on_rows, x) if cores else on_rows(x)

    def on_block(block: slice) -> np.ndarray:
        return outputs_on(x[block], design, candidates[block]).of(function)

    every_block = blocks(len(x), block_rows(candidates.slots))
    return np.concatenate(cores.map(on_block, every_block) if cores else list(map(on_block, every_block)))


def per_action(values: np.ndarray, item: int | None) -> Sum:
    """(actions,) values as a function. For a catalogue, `item` is the feature that holds the item."""
    if item is None:
        return Sum(values)
    terms = (ByItem(item, np.append(values, 0).astype(np.float32)),) if values.any() else ()
    return Sum(np.zeros(1), (1.0,) * len(terms), terms)
