"""Features as a dense numeric matrix, for the linear terms and the networks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fnpg_cli.core.randomness import Stream, some_rows
from fnpg_cli.logs.log import Feature

SATURATION = 5.0  # standard deviations, beyond which a number counts no more, so that an outlier cannot steer a network
_SAMPLE_ROWS = 100_000  # plenty for means and spreads
_ONE_HOT_CELLS = 100_000_000  # rows * levels, to bound the memory
_ONE_HOT_LEVELS = 96, 512  # least and most; the linear models' time grows with the square of this
_LEAST_GAPS = 10  # fewer cannot show what a missing value means
_BLOCK = 8192  # rows that stay in the cache


def one_hot_room(rows: int) -> int:
    """How many levels, of all the categories together, get a column. Rarer ones are left to the trees."""
    return int(np.clip(_ONE_HOT_CELLS // max(rows, 1), *_ONE_HOT_LEVELS))


@dataclass(frozen=True)
class Design:
    """Standardized numbers (missing at the mean), then is-missing flags, then one-hot levels.

    A number that the log (almost) always had gets no flag, but a filler. LightGBM would read its gaps as 0.
    """

    numbers: np.ndarray  # positions among the features
    centre: np.ndarray
    scale: np.ndarray
    with_gaps: np.ndarray  # positions of the numbers that have missing values
    level_feature: np.ndarray  # with level_code: the feature and code of each one-hot column
    level_code: np.ndarray
    saturation: float
    fillers: np.ndarray  # (features,) the median of each number that has no flag; NaN for the other features

    @staticmethod
    def of(
        x: np.ndarray, features: tuple[Feature, ...], saturation: float = SATURATION, repeats: int = 1, seed: int = 0
    ) -> "Design":
        """A row `repeats` so many times when models are applied, as it does for each of a catalogue's candidates."""
        sample = x[some_rows(len(x), _SAMPLE_ROWS, Stream.DESIGN_ROWS.seed(seed))]
        is_category = np.array([feature.kind == "category" for feature in features], bool)
        numbers = np.flatnonzero([feature.kind in ("number", "boolean") for feature in features])
        centre, scale, with_gaps = np.zeros(len(numbers)), np.ones(len(numbers)), []
        fillers = np.full(len(features), np.nan, np.float32)
        for slot, column in enumerate(numbers):
            values = sample[:, column].astype(np.float64)
            known = values[np.isfinite(values)]
            if len(known):
                centre[slot] = known.mean()
                # A rare flag divided by its tiny spread would look like a strong signal.
                two_valued = np.isin(known, (known.min(), known.max())).all()
                scale[slot] = (np.ptp(known) / 2 if two_valued else known.std()) or 1.0
                if len(values) - len(known) >= _LEAST_GAPS:
                    with_gaps.append(column)
                else:
                    fillers[column] = np.quantile(known, 0.5, method="lower")
        levels = []
        for column in np.flatnonzero(is_category):
            codes = sample[:, column]
            counts = np.bincount(codes[~np.isnan(codes)].astype(np.intp))
            levels += [(-count, column, code) for code, count in enumerate(counts) if count >= 2]
        kept = np.array(
            sorted(level[1:] for level in sorted(levels)[: one_hot_room(len(x) * repeats)]), np.int64
        ).reshape(-1, 2)
        return Design(
            numbers,
            centre.astype(np.float32),
            scale.astype(np.float32),
            np.array(with_gaps, np.int64),
            kept[:, 0],
            kept[:, 1],
            saturation,
            fillers,
        )

    def filled(self, x: np.ndarray) -> np.ndarray:
        """The features as every model must be given them: with the fillers in place. Copies only if it must."""
        needed = np.isnan(x.min(initial=0)) and (np.isnan(x.min(axis=0)) & ~np.isnan(self.fillers)).any()
        return np.where(np.isnan(x), self.fillers, x) if needed else x

    @property
    def sources(self) -> np.ndarray:
        """(columns,) the feature behind each column."""
        return np.concatenate([self.numbers, self.with_gaps, self.level_feature])

    @property
    def groups(self) -> np.ndarray:
        """(columns,) a number for each column, shared by the levels of one category."""
        single = len(self.numbers) + len(self.with_gaps)
        return np.concatenate([np.arange(single), single + np.unique(self.level_feature, return_inverse=True)[1]])

    def expand(self, x: np.ndarray) -> np.ndarray:
        """(rows, features) to (rows, columns) float32."""
        dense = np.zeros((len(x), len(self.sources)), np.float32)
        flags, levels = len(self.numbers), len(self.numbers) + len(self.with_gaps)
        categories, starts, lasts, columns = self._level_columns
        for start in range(0, len(x), _BLOCK):
            block, out = x[start : start + _BLOCK], dense[start : start + _BLOCK]
            with np.errstate(over="ignore"):
                values = (block.take(self.numbers, axis=1) - self.centre) / self.scale
            values[np.isnan(values)] = 0
            np.clip(values, -self.saturation, self.saturation, out=out[:, :flags])
            out[:, flags:levels] = np.isnan(block.take(self.with_gaps, axis=1))
            if len(categories):
                column = columns.take(starts + np.fmin(block.take(categories, axis=1), lasts).astype(np.intp))
                cells = column + np.arange(levels, out.size, out.shape[1])[:, None]
                out.ravel()[cells[column >= 0]] = 1
        return dense

    @cached_property
    def _level_columns(self) -> tuple[np.ndarray, ...]:
        """The categories; where each one's codes start in a table, and its last, for any other; and that table."""
        categories, place = np.unique(self.level_feature, return_inverse=True)
        lasts = np.zeros(len(categories), np.intp)
        np.maximum.at(lasts, place, self.level_code + 1)
        starts, columns = np.cumsum(lasts + 1) - lasts - 1, np.full((lasts + 1).sum(), -1)
        columns[starts[place] + self.level_code] = np.arange(len(place))
        return categories, starts, lasts.astype(np.float32), columns
