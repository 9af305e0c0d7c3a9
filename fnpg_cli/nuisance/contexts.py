"""A log's features in each form that a model trains on, made once."""

import copy
import threading
from typing import Any

import lightgbm
import numpy as np

from fnpg_cli.core.randomness import Stream, some_rows
from fnpg_cli.logs.candidates import Candidates, on_slots
from fnpg_cli.logs.log import Log
from fnpg_cli.models.design import Design
from fnpg_cli.models.lightgbm_text import read_forest
from fnpg_cli.models.scorer import CandidateOutputs, applied
from fnpg_cli.models.terms import Outputs, Sum, Term, as_sum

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
    """Holds no rewards.

    A catalogue's log must be padded. Its models train on `x`, which has the logged candidates, as if there were a
    single action; they are applied to all the candidates.
    """

    def __init__(self, log: Log, design: Design, seed: int) -> None:
        self.x, self.candidates, self.slots = design.filled(log.x), log.candidates, log.slots
        self.actions = len(log.actions) if log.candidates is None else 1  # the outputs of a model
        self.items = len(log.actions)
        self.item = None if log.candidates is None else log.candidates.columns.stop - 1  # the feature that holds it
        self.design, self.dense = design, design.expand(self.x)
        bins = _COARSE_BINS if len(log) < _FINE_BINS_FROM_ROWS else _FINE_BINS
        self.params: dict[str, Any] = _LIGHTGBM | _BINNING | _CATEGORIES
        self.params |= {"seed": Stream.LIGHTGBM.seed(seed), "max_bin": bins}
        categories = [place for place, feature in enumerate(log.features) if feature.kind == "category"]
        self._whole = lightgbm.Dataset(self.x, np.zeros(len(log)), categorical_feature=categories, params=self.params)
        self._lock = threading.Lock()
        self._split_sample = some_rows(len(log), _SPLIT_SAMPLE_ROWS, Stream.DESIGN_ROWS.seed(seed))
        self._let_trees_ask([place for place in range(self.x.shape[1]) if place != self.item])

    def _let_trees_ask(self, features: list[int]) -> None:
        """Trees do without the item, so that what they learn holds for new ones."""
        sample = self.x[self._split_sample]
        self.splittable = any(
            len(sample) - np.unique(sample[:, place], return_counts=True)[1].max(initial=0) >= _SPLIT_ROWS
            for place in features
        )
        if self.candidates is not None:
            self.params = self.params | {"interaction_constraints": [features]}

    def of_rows_alone(self) -> "Contexts":
        """For trees that are to know nothing of the action, and so nothing of the candidate."""
        if self.candidates is None:
            return self
        found, own = copy.copy(self), self.candidates.columns
        found._let_trees_ask([*range(own.start), *range(own.stop, self.x.shape[1])])
        return found

    def outputs(self, rows: np.ndarray, candidates: Candidates | None = None) -> Outputs:
        """On these rows of a catalogue, other `candidates` may take the place of their shortlists."""
        if self.candidates is None:
            return Outputs(self.x[rows], self.dense[rows])
        return CandidateOutputs(self.x[rows], self.design, self.candidates[rows] if candidates is None else candidates)

    def apply(self, function: Term | Sum, rows: np.ndarray) -> np.ndarray:
        """(rows, slots) a model's outputs."""
        if self.candidates is None:
            return function(self.x[rows], self.dense[rows])
        return applied(as_sum(function, 1), self.design, self.x[rows], self.candidates[rows])

    def on_slots(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(..., actions) values for these rows."""
        return on_slots(values, None if self.candidates is None else self.candidates[rows])

    def pairs(self, rows: np.ndarray) -> np.ndarray:
        """The features that a model reads for these rows: their own, or in a catalogue, those of each slot in turn."""
        if self.candidates is None:
            return self.x[rows]
        return self.design.filled(self.candidates[rows].pairs(self.x[rows], padded=True))

    def leaves(self, booster: lightgbm.Booster, rows: np.ndarray, x: np.ndarray | None = None) -> np.ndarray:
        """(rows, outputs) where these rows, of the log or of `x`, fall in the trees of its latest round."""
        x = self.x if x is None else x
        latest: dict[str, Any] = {"start_iteration": booster.current_iteration() - 1, "num_iteration": 1}
        if len(rows) > _READING_PAYS_FROM_ROWS or not len(rows):
            return read_forest([booster.model_to_string(**latest)]).leaves(x, rows).T.astype(np.intp, order="C")
        found = booster.predict(x[rows], pred_leaf=True, **latest, **_LIGHTGBM)
        return np.asarray(found, np.intp).reshape(len(rows), -1)

    def binned_pairs(self, rows: np.ndarray) -> lightgbm.Dataset:
        """The `pairs`, for a booster that is given its gradients."""
        if self.candidates is None:
            return self.binned(rows, np.zeros(len(rows)), np.ones(len(rows)))
        x = self.pairs(rows)
        with self._lock:
            return self._whole.construct().create_valid(x, np.zeros(len(x)), params=self.params).construct()

    def binned(self, rows: np.ndarray, label: np.ndarray, weight: np.ndarray) -> lightgbm.Dataset:
        """These rows (ascending) of the features, which are binned only once."""
        with self._lock:
            subset = self._whole.construct().subset([0])
        subset.used_indices = rows.astype(np.int32)  # type: ignore[assignment]  # subset() would sort a Python list
        return subset.construct().set_label(label).set_weight(weight)
