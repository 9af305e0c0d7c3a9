"""A fitted policy: how it decides, and what `fit` found out about it."""

from dataclasses import dataclass

import numpy as np

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.prices import Prices
from fnpg_cli.core.arrays import masked, softmax
from fnpg_cli.core.cores import Cores
from fnpg_cli.core.notices import Notice
from fnpg_cli.core.randomness import Stream, uniform
from fnpg_cli.evaluation.diagnosis import Diagnosis
from fnpg_cli.evaluation.fingerprint import Fingerprint
from fnpg_cli.evaluation.result import Evaluation
from fnpg_cli.learning.settings import Settings
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Feature
from fnpg_cli.models.design import Design
from fnpg_cli.models.terms import Sum
from fnpg_cli.nuisance.folds import Basis
from fnpg_cli.rules.explanation import Explanation


@dataclass(frozen=True)
class Decider:
    design: Design
    function: Sum
    prices: Prices

    def logits(self, x: np.ndarray, eligible: np.ndarray | None, cores: Cores) -> np.ndarray:
        """(rows, actions) before prices; minus infinity where a row may not have the action."""
        x = self.design.filled(x)
        return masked(cores.by_rows(lambda block: self.function(block, self.design.expand(block)), x), eligible)

    def decide(self, logits: np.ndarray, first_row: int, seed: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each row's action and the (rows, actions) probabilities: the most probable action, or with a seed a draw."""
        positions = np.arange(first_row, first_row + len(logits))
        if seed is None:
            deciding = self.prices.deciding(logits, positions)
            return deciding.argmax(axis=1), softmax(deciding)
        chances = softmax(self.prices.sampling(logits))
        cumulative, draws = chances.cumsum(axis=1), uniform(positions, Stream.DRAWS.seed(seed))
        return (cumulative < draws[:, None] * cumulative[:, -1:]).sum(axis=1), chances


@dataclass(frozen=True)
class FittedPolicy:
    """Everything in a policy file."""

    layout: Layout
    settings: Settings
    decider: Decider
    limits: Limits
    constant_logits: np.ndarray  # (actions,) of the best constant policy, the baseline on fresh logs
    entropy: float  # in reward units
    steps: int  # of the flow
    partitions: int
    basis: Basis
    evaluation: Evaluation
    diagnosis: Diagnosis
    explanation: Explanation
    notices: tuple[Notice, ...]
    fingerprint: Fingerprint

    @property
    def stand_ins(self) -> dict[Feature, float]:
        """What a missing value is taken for, in the features that had hardly any in the log."""
        pairs = zip(self.layout.features, self.decider.design.stand_ins.tolist(), strict=True)
        return {feature: value for feature, value in pairs if not np.isnan(value)}
