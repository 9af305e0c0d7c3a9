"""The basis of a catalogue's bilinear functions: products of columns, and an effect and slopes for each logged item.

The products are never formed, so wide embeddings on both sides cost no more than a product of matrices.
"""

import copy
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fnpg_cli.core.arrays import einsum
from fnpg_cli.models.terms import Bilinear, ByItem
from fnpg_cli.nuisance.contexts import CandidateContexts, Contexts

_CURVED = 24  # of the candidate's columns multiply each other too; their number grows with the square of this
_SLOPES_FROM_ROWS, _MOST_ITEM_SLOPES = 30, 100_000  # an item with fewer rows gets only an effect


@dataclass(frozen=True)
class ProductSpace:
    """Coefficients are one flat array: context by candidate, candidate by candidate, effects, and items' slopes."""

    context: np.ndarray  # columns of the design
    candidate: np.ndarray  # likewise
    curved: np.ndarray  # (some of `candidate`, candidate + 1) 1 for each product of two of them, counted once
    effects: ByItem  # each item's place among the effects; 0 for one that has none
    lines: ByItem  # and likewise among the slopes

    @staticmethod
    def of(contexts: Contexts, offered_to: np.ndarray | None = None) -> "ProductSpace":
        """The logged items get effects, or those `offered_to` some rows.

        A policy needs the latter. It gives an item an effect without any reward of it, and must not do so just because
        a held-out row got that item.
        """
        assert isinstance(contexts, CandidateContexts)
        design, of_candidate = contexts.design, contexts.of_candidate
        context, candidate = np.flatnonzero(~of_candidate), np.flatnonzero(of_candidate)
        first = candidate[:_CURVED, None]
        apart = design.groups[first] != design.groups[candidate]
        curved = np.zeros((len(first), len(candidate) + 1), np.float32)
        curved[:, :-1] = (candidate <= first.max(initial=0)) & np.where(
            apart, first < candidate, first < len(design.numbers)
        )
        sloped = contexts.common_items(_MOST_ITEM_SLOPES // len(context) if len(context) else 0, _SLOPES_FROM_ROWS)
        met = contexts.item_rows > 0
        if offered_to is not None:
            met = np.bincount(contexts.offers[offered_to].items.ravel(), minlength=len(met)) > 0
        return ProductSpace(context, candidate, curved, contexts.numbered(met), contexts.numbered(sloped))

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        effects, lines = (int(table.values.max()) + 1 for table in (self.effects, self.lines))
        return [
            (len(self.context) + 1, len(self.candidate) + 1),
            self.curved.shape,
            (effects,),
            (lines, len(self.context)),
        ]

    @property
    def size(self) -> int:
        return int(sum(map(np.prod, self.shapes)))

    @property
    def of_items(self) -> np.ndarray:
        """(size,) bool: the effects and the items' slopes."""
        return np.arange(self.size) >= sum(map(np.prod, self.shapes[:2]))

    def split(self, flat: np.ndarray) -> list[np.ndarray]:
        shapes = self.shapes
        pieces = np.split(flat, np.cumsum([int(np.prod(shape)) for shape in shapes[:-1]]))
        return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]

    def function(self, flat: np.ndarray, logistic: bool = False) -> Bilinear:
        crossed, curved, effects, slopes = self.split(flat.astype(np.float32))
        left, lines = np.append(self.context, self.candidate[: len(curved)]), self.lines
        if not slopes.any():
            lines, slopes = ByItem(lines.feature, np.zeros(1, np.int32)), slopes[:1]
        by_item = ByItem(self.effects.feature, effects[self.effects.values])
        return Bilinear(
            left, self.candidate, np.vstack([crossed[:-1], curved, crossed[-1:]]), by_item, lines, slopes, logistic
        )


class Products:
    """The basis on some rows' slots. A direction is (rows, slots)."""

    def __init__(self, space: ProductSpace, x: np.ndarray, dense: np.ndarray, slots: int) -> None:
        """`x` and `dense` have each slot of each row in turn."""
        self.space, self._shape = space, (len(x) // slots, slots)
        self._context, self._candidate = _with_one(dense[::slots], space.context), _with_one(dense, space.candidate)
        self._effect, self._line = (table(x, dense)[:, 0].astype(np.intp) for table in (space.effects, space.lines))
        self._starts = np.arange(0, len(x) + 1, slots)

    @staticmethod
    def at_logged(space: ProductSpace, contexts: Contexts, rows: np.ndarray) -> "Products":
        return Products(space, contexts.x[rows], contexts.dense[rows], 1)

    @staticmethod
    def at_all(space: ProductSpace, contexts: Contexts, rows: np.ndarray) -> "Products":
        return Products(space, x := contexts.pairs(rows)[0], contexts.design.expand(x), contexts.slots)

    def without_items(self) -> "Products":
        """As if every candidate were new."""
        found = copy.copy(self)
        found._effect = found._line = np.zeros_like(self._effect)
        return found

    def direction(self, coefficients: np.ndarray) -> np.ndarray:
        crossed, curved, effects, slopes = self.space.split(coefficients.astype(np.float32))
        factors = (self._candidate[:, : len(curved)] @ curved).reshape(*self._shape, crossed.shape[1])
        factors += (self._context @ crossed)[:, None]
        out = einsum("ij,ij->i", factors.reshape(self._candidate.shape), self._candidate) + effects.take(self._effect)
        if not slopes.any():
            return np.asarray(out.reshape(self._shape))
        lines = slopes.take(self._line, axis=0).reshape(*self._shape, slopes.shape[1])
        return np.asarray(out.reshape(self._shape) + einsum("isj,ij->is", lines, self._context[:, :-1]))

    def project(self, values: np.ndarray, squared: bool = False) -> np.ndarray:
        """The transpose of `direction`; `squared` squares the basis functions first."""
        context, candidate = (self._context**2, self._candidate**2) if squared else (self._context, self._candidate)
        flat, (_, _, (effects,), (lines, _)) = values.astype(np.float32, copy=False).ravel(), self.space.shapes
        weighted = candidate * flat[:, None]
        by_row = (
            einsum("isj->ij", weighted.reshape(*self._shape, candidate.shape[1])) if self._shape[1] > 1 else weighted
        )
        by_item, slopes = np.bincount(self._effect, flat, effects), np.zeros((lines, context.shape[1]))
        if lines > 1:
            slopes = sparse.csc_array((flat, self._line, self._starts), shape=(lines, len(context))) @ context
        by_item[0] = slopes[0] = 0
        curved = candidate[:, : len(self.space.curved)].T @ weighted * self.space.curved
        return np.concatenate([part.ravel() for part in (context.T @ by_row, curved, by_item, slopes[:, :-1])])


def _with_one(dense: np.ndarray, columns: np.ndarray) -> np.ndarray:
    found = np.ones((len(dense), len(columns) + 1), np.float32)
    found[:, :-1] = dense.take(columns, axis=1)
    return found
