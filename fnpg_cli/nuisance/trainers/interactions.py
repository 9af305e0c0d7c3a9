"""Finding the curves and the products of two features that a linear model's residuals call for.

Trees cannot see an effect that needs two features at once until they have split on one by chance. Here every pair is
tried. The best are then shaped, from nearly straight to a sharp step, and moved to where they explain most.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from fnpg_cli.core.arrays import einsum
from fnpg_cli.core.cores import blocks
from fnpg_cli.core.randomness import some_rows
from fnpg_cli.models.curves import NO_INTERACTIONS, Factors, Interactions
from fnpg_cli.nuisance.rewards import Examples

_PER_ROUND = 8
_FALSE_LEADS = 4.0  # expected among those tried, if there is nothing to find
# Likewise after shaping, for each find so far. As in Benjamini and Hochberg's rule, the first must be the clearest.
_FALSE_FINDS = 0.005
_PAIR_SLOPE, _CURVE_SLOPE = 1.5, 3.0  # for the first look; the former is nearly a sign, which an outlier cannot steer
_CURVE_SHARES = np.linspace(0.1, 0.9, 5)  # of the rows below the middle of a step
# Each zoom tries the steps at these distances from the best so far, as shares of the rows, and with these slopes.
_ZOOMS = (np.linspace(-0.84, 0.84, 15), (0.4, 1.5, 5.0)), (np.linspace(-0.06, 0.06, 7), (0.5, 1.0, 2.0, 5.0))
_LEAST_SHARE = 0.01  # on either side of a step
_QUANTILE_ROWS = 2000
_CELLS, _CURVES_AT_ONCE = 10_000_000, 32  # rows * columns; both bound the memory
_LEAST_ROWS = 100  # that a level or a flag needs before a product with it could show


class Search:
    def __init__(self, dense: np.ndarray, examples: Examples, columns: np.ndarray, seed: int) -> None:
        """Among these `columns` of a log. It reads some of the examples, which must be sorted by action."""
        spread = examples.rows[some_rows(len(examples), _QUANTILE_ROWS, seed)]
        ordered = np.sort(dense[np.ix_(spread, columns)].T, axis=1)
        common = np.mean(ordered != ordered[:, [len(spread) // 2]], axis=1) * len(examples) >= _LEAST_ROWS
        self._places, self._sorted = columns[common], ordered[common]  # factors here count these columns from 0
        self.examples = examples.take(some_rows(len(examples), _CELLS // (len(self._places) + 1), seed))
        self._columns = np.ascontiguousarray(dense[np.ix_(self.examples.rows, self._places)].T)
        ends = np.flatnonzero(np.diff(self.examples.action, prepend=-1, append=-1))
        self._actions = [slice(*pair) for pair in pairwise(ends)]
        self._continuous = np.count_nonzero(np.diff(self._sorted), axis=1) > 1
        self._factors = self._steps(np.arange(len(self._places)), self._sorted.mean(axis=1), _PAIR_SLOPE)
        curved = np.flatnonzero(self._continuous).repeat(len(_CURVE_SHARES))
        self._curves = self._steps(curved, self._quantile(curved, np.resize(_CURVE_SHARES, len(curved))), _CURVE_SLOPE)
        self._finds = 0

    def __call__(self, residual: np.ndarray) -> Interactions:
        """Those that explain more of its examples' weighted residuals than the best of so many would by chance."""
        residual, found = residual.astype(np.float32), NO_INTERACTIONS
        leads, strength = self._leads(residual)

        def bar(false: float) -> float:
            return float(-ndtri(false / (2 * len(leads) + 2 * false)))

        order = np.argsort(-strength, kind="stable")[: np.count_nonzero(strength > bar(_FALSE_LEADS))]
        columns = np.column_stack([leads.first.column, np.where(leads.second.slope, leads.second.column, -1)])[order]
        for lead in order[np.sort(np.unique(columns, axis=0, return_index=True)[1])][:_PER_ROUND].tolist():
            false = _FALSE_FINDS * (1 + self._finds + len(found))
            found += self._shaped([leads.first[[lead]], leads.second[[lead]]], residual, bar(false))
        shaped = found.first + found.second
        shaped = shaped[np.flatnonzero((shaped.slope != 0) & self._continuous[shaped.column])]
        self._factors, self._curves = self._factors + shaped, self._curves + shaped
        self._finds += len(found)
        return Interactions(*(replace(side, column=self._places[side.column]) for side in (found.first, found.second)))

    def _leads(self, residual: np.ndarray) -> tuple[Interactions, np.ndarray]:
        """Every pair of factors and every curve, and the strength of each."""
        factors, curves, one = self._factors, self._curves, np.ones((1, len(residual)), np.float32)
        values, (first, second) = factors(self._columns), np.nonzero(factors.column[:, None] < factors.column)
        strengths = [self._strength(values, values, residual)[first, second]]
        for some in blocks(len(curves), _CURVES_AT_ONCE):
            strengths.append(self._strength(self._unbent(curves[some]), one, residual)[:, 0])
        return Interactions(factors[first] + curves, factors[second] + Factors.ones(len(curves))), np.hstack(strengths)

    def _shaped(self, pair: list[Factors], residual: np.ndarray, bar: float) -> Interactions:
        """Each factor in turn, while the other stays; or none, if the first zoom leaves them below the bar."""
        best = 0.0
        for zoom, (moves, slopes) in enumerate(_ZOOMS):
            for side, other in ((0, 1), (1, 0)):
                factor, alone = pair[side], not pair[other].slope[0]
                tried = factor
                if factor.slope[0] and self._continuous[column := factor.column[0]]:
                    shares = np.mean(self._sorted[column] * factor.slope + factor.offset < 0) + moves
                    middles = np.unique(self._quantile(column, shares.clip(_LEAST_SHARE, 1 - _LEAST_SHARE)))
                    middle, slope = np.meshgrid(middles, np.multiply(slopes, factor.slope[0] if zoom else 1))
                    tried += self._steps(np.full(middle.size, column), middle.ravel(), slope.ravel())
                elif best:
                    continue
                values = self._unbent(tried) if alone else tried(self._columns)
                strength = self._strength(values, pair[other](self._columns), residual)[:, 0]
                pair[side], best = tried[[int(strength.argmax())]], float(strength.max())
            if best < bar:
                return NO_INTERACTIONS
        return Interactions(*pair)

    def _quantile(self, column: np.ndarray, share: np.ndarray | float) -> np.ndarray:
        """Halfway to the next higher value, so that a step parts whole numbers too."""
        rows = self._sorted[column]
        at = self._sorted[column, np.multiply(share, self._sorted.shape[1] - 1).astype(int)]
        higher = np.where(rows > at[..., None], rows, rows[..., -1:]).min(axis=-1)
        return np.asarray((at + higher) / 2)

    def _steps(self, column: np.ndarray, middle: np.ndarray, slope: np.ndarray | float) -> Factors:
        """They average 0, so that a product of two holds nothing of either alone."""
        slopes = np.full(len(column), slope, np.float32)
        uncentred = Factors(column, slopes, (-slopes * middle).astype(np.float32), 0 * slopes)
        return Factors(column, slopes, uncentred.offset, uncentred(self._sorted).mean(axis=1))

    def _unbent(self, factors: Factors) -> np.ndarray:
        """Their values, less the straight lines that the model has already."""
        values, columns = factors(self._columns), self._columns[factors.column]
        columns -= columns.mean(axis=1, keepdims=True)
        along, size = (einsum("ij,ij->i", columns, other) for other in (values, columns))
        return np.asarray(values - columns * (along / (size + 1e-9))[:, None])

    def _strength(self, first: np.ndarray, second: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """(first, second) a normal score for each product, as an effect that the actions share or one that differs."""
        squares, freedom, all_products, all_energy = np.zeros((4, len(first), len(second)))
        for rows in self._actions:
            pulled = second[:, rows] * residual[rows]
            product, energy = first[:, rows] @ pulled.T, np.square(first[:, rows]) @ np.square(pulled).T
            # Half an average row, so that a product seen in a few rows cannot look sure
            padded = energy + (0.5 * np.mean(residual[rows] ** 2) + 1e-12)
            squares += product**2 / padded
            freedom += energy / padded
            all_products += product
            all_energy += padded
        shared = all_products**2 / all_energy
        return np.maximum(_normal_score(shared, 1), _normal_score(squares - shared, np.maximum(freedom - 1, 1)))


def _normal_score(chi_square: np.ndarray, freedom: np.ndarray | int) -> np.ndarray:
    """By Wilson and Hilferty's formula, which unlike a tail probability cannot underflow."""
    variance = 2 / (9 * freedom)
    return np.asarray((np.cbrt(chi_square / freedom) - 1 + variance) / np.sqrt(variance))
