"""Applying a function to each slot of each row."""

from functools import cached_property, singledispatch

import numpy as np

from fnpg_cli.core.cores import Cores, blocks
from fnpg_cli.logs.offers import Candidates, Offers
from fnpg_cli.models.design import Design
from fnpg_cli.models.terms import Bilinear, Outputs, OwnOutput, Sum, Term, Trees


class CandidateOutputs(Outputs):
    """They are (rows, slots). Of `x` only the context is read."""

    def __init__(self, x: np.ndarray, design: Design, candidates: Candidates) -> None:
        super().__init__(x, x[:, :0])
        self._design, self._candidates = design, candidates
        self._pairs: tuple[np.ndarray, np.ndarray] | None = None  # their features, and the design's columns

    def tiled(self, bias: np.ndarray) -> np.ndarray:
        return np.tile(bias, (len(self.x), self._candidates.slots))

    @cached_property
    def _contexts(self) -> np.ndarray:
        return self._design.expand(self.x)

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """Each candidate once, in the first row's context: their features, and the design's columns."""
        x = self.x[:1].repeat(len(self._candidates.x), axis=0)
        x[:, self._candidates.columns] = self._candidates.x
        return (x := self._design.filled(x)), self._design.expand(x)

    def _of_term(self, term: Term | Sum) -> np.ndarray:
        """What reads only the context is applied once to each row."""
        columns = self._candidates.columns
        if isinstance(term, OwnOutput):
            lines = term.lines.values.take(self._candidates.items, mode="clip")
            return np.take_along_axis(term.model(self.x, self._contexts), lines, axis=1)
        if (
            isinstance(term, Trees)
            and not np.isin(term.forest.questions.feature, range(columns.start, columns.stop)).any()
        ):
            return np.broadcast_to(term(self.x, self.dense), (len(self.x), self._candidates.slots))
        if isinstance(term, Bilinear) and 2 * len(self._candidates.x) < self._candidates.count.sum():
            return np.take_along_axis(term.crossed(self._contexts, *self._table), self._candidates.places, axis=1)
        if self._pairs is None:
            x = self._design.filled(self._candidates.pairs(self.x))
            self._pairs = x, self._design.expand(x)
        return self._candidates.in_slots(term(*self._pairs)[:, 0])


@singledispatch
def outputs_on(offers: Offers, x: np.ndarray, design: Design) -> Outputs:
    """From features as a log has them."""
    return Outputs(x := design.filled(x), design.expand(x))


@outputs_on.register
def _on_candidates(offers: Candidates, x: np.ndarray, design: Design) -> Outputs:
    return CandidateOutputs(design.filled(x), design, offers)


def applied(function: Sum, design: Design, x: np.ndarray, offers: Offers, cores: Cores | None = None) -> np.ndarray:
    """(rows, slots)"""
    if len(x) <= offers.block_rows:
        return outputs_on(offers, x, design).of(function)

    def on_block(block: slice) -> np.ndarray:
        return outputs_on(offers[block], x[block], design).of(function)

    every_block = blocks(len(x), offers.block_rows)
    return np.concatenate(cores.map(on_block, every_block) if cores else list(map(on_block, every_block)))
