"""A log's features in each form that a model trains on, made once."""

import threading
from collections.abc import Callable
from typing import Any

import lightgbm
import numpy as np

from fnpg_cli.core.randomness import Stream
from fnpg_cli.logs.log import Log
from fnpg_cli.models.design import Design
from fnpg_cli.models.lightgbm_text import read_forest

# LightGBM's thread count is global to the process, so every call uses one thread and the cores are shared out above it.
_LIGHTGBM: dict[str, Any] = {"num_threads": 1, "verbose": -1}
_BINNING = {
    "deterministic": True,
    "force_col_wise": True,
    "feature_pre_filter": False,  # the models differ in their least leaf, and share these bins
    "bin_construct_sample_cnt": 50_000,  # plenty for so few bins, and quicker than the default
}
# One action has few rows in a level; LightGBM's defaults would refuse to split most categories.
_CATEGORIES = {"min_data_per_group": 10, "cat_smooth": 5, "cat_l2": 2}
_FINE_BINS_FROM_ROWS, _COARSE_BINS, _FINE_BINS = 10_000, 63, 127  # a small log cannot place finer cuts
_READING_PAYS_FROM_ROWS = 6000  # LightGBM finds leaves ten times as slowly as a Forest, but needs no reading
_SPLIT_SAMPLE_ROWS, _SPLIT_ROWS = 20_000, 20  # a feature can be split if so many rows lack its commonest value


class Contexts:
    """Holds no actions and no rewards."""

    def __init__(self, log: Log, design: Design, seed: int) -> None:
        self.x, self.actions = design.filled(log.x), len(log.actions)
        self.design, self.dense = design, design.expand(self.x)
        bins = _COARSE_BINS if len(log) < _FINE_BINS_FROM_ROWS else _FINE_BINS
        self.params: dict[str, Any] = _LIGHTGBM | _BINNING | _CATEGORIES
        self.params |= {"seed": Stream.LIGHTGBM.seed(seed), "max_bin": bins}
        categories = [place for place, feature in enumerate(log.features) if feature.kind == "category"]
        self._whole = lightgbm.Dataset(self.x, np.zeros(len(log)), categorical_feature=categories, params=self.params)
        self._lock = threading.Lock()
        sample = self.x[:: max(1, len(log) // _SPLIT_SAMPLE_ROWS)]
        self.splittable = any(
            len(column) - np.unique(column, return_counts=True)[1].max(initial=0) >= _SPLIT_ROWS for column in sample.T
        )

    def apply(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
        """A model's outputs on these rows."""
        return function(self.x[rows], self.dense[rows])

    def leaves(self, booster: lightgbm.Booster, rows: np.ndarray) -> np.ndarray:
        """(rows, outputs) where these rows fall in the trees of its latest round."""
        latest: dict[str, Any] = {"start_iteration": booster.current_iteration() - 1, "num_iteration": 1}
        if len(rows) > _READING_PAYS_FROM_ROWS or not len(rows):
            return read_forest([booster.model_to_string(**latest)]).leaves(self.x, rows).T.astype(np.intp, order="C")
        found = booster.predict(self.x[rows], pred_leaf=True, **latest, **_LIGHTGBM)
        return np.asarray(found, np.intp).reshape(len(rows), -1)

    def binned(self, rows: np.ndarray, label: np.ndarray, weight: np.ndarray) -> lightgbm.Dataset:
        """These rows (ascending) of the features, which are binned only once."""
        with self._lock:
            subset = self._whole.construct().subset([0])
        subset.used_indices = rows.astype(np.int32)  # type: ignore[assignment]  # subset() would sort a Python list
        return subset.construct().set_label(label).set_weight(weight)
