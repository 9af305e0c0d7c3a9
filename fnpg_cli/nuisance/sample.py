"""What the reward models train on, and what they hand back."""

import threading
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any

import lightgbm
import numpy as np

from fnpg_cli.logs.log import Log
from fnpg_cli.policies.design import Design
from fnpg_cli.policies.terms import LIGHTGBM, Term


class Inputs:
    """A log's features in each form that a learner needs, made once. Holds no rewards."""

    def __init__(self, log: Log, design: Design, seed: int) -> None:
        self.x, self.action, self.actions = log.x, log.action, len(log.actions)
        self.design, self.dense = design, design.expand(log.x)
        categories = [place for place, feature in enumerate(log.features) if feature.kind == "category"]
        self.params: dict[str, Any] = LIGHTGBM | {
            "seed": seed,
            "deterministic": True,
            "force_col_wise": True,
            "feature_pre_filter": False,
            # One action has few rows in a level; the defaults would refuse to split most categories.
            "min_data_per_group": 10,
            "cat_smooth": 5,
            "cat_l2": 2,
            "max_bin": 63 if len(log) < 10_000 else 127,
            "bin_construct_sample_cnt": 50_000,
        }
        self._whole = lightgbm.Dataset(log.x, np.zeros(len(log)), categorical_feature=categories, params=self.params)
        self._lock = threading.Lock()
        sample = log.x[:: max(1, len(log) // 20_000)]
        self.splittable = any(np.sort(np.unique(column, return_counts=True)[1])[:-1].sum() >= 20 for column in sample.T)

    def binned(self, rows: np.ndarray, label: np.ndarray, weight: np.ndarray) -> lightgbm.Dataset:
        """These rows (ascending) of the features, which are binned only once."""
        with self._lock:
            subset = self._whole.construct().subset([0])
        subset.used_indices = rows.astype(np.int32)  # type: ignore[assignment]  # subset() would sort a Python list
        return subset.construct().set_label(label).set_weight(weight)


@dataclass(frozen=True)
class Sample:
    """Some rows of a log, with the target that a part is to fit."""

    rows: np.ndarray  # ascending positions in the log
    action: np.ndarray
    target: np.ndarray
    weight: np.ndarray  # mean about 1
    binary: bool  # the target is 0 or 1; otherwise its spread is about 1

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def mean(self) -> float:
        """With one row of prior, so that it exists for no rows and is never exactly 0 or 1."""
        return float((self.weight @ self.target + 0.5 * self.binary) / (self.weight.sum() + 1))

    def linked(self, mean: float) -> float:
        """A mean on the scale that the models add up on."""
        return float(np.log(mean / (1 - mean))) if self.binary else mean

    def take(self, chosen: np.ndarray | slice) -> "Sample":
        return Sample(self.rows[chosen], self.action[chosen], self.target[chosen], self.weight[chosen], self.binary)

    def loss(self, predicted: np.ndarray) -> float:
        """Summed squared error of (rows, actions) predictions at the logged actions."""
        return float(self.weight @ (self.target - predicted[np.arange(len(self)), self.action]) ** 2)


@dataclass(frozen=True)
class Step:
    """A part after one more step of training."""

    losses: Sequence[float]  # one for each check sample
    model: Callable[[], Term]  # the model as it was at this step, to be asked for once training is closed


Training = Generator[Step, None, None]  # closed when no more steps are wanted
Trainer = Callable[[Inputs, Sample, Sequence[Sample], int], Training]  # (inputs, train, checks, seed)
