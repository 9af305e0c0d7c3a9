"""A fitted policy: how it decides, and what `fit` found out about it."""

from dataclasses import dataclass

import numpy as np

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.prices import Prices
from fnpg_cli.constraints.rare_actions import last_resorts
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
from fnpg_cli.models.forecast import Forecast
from fnpg_cli.models.terms import Sum
from fnpg_cli.nuisance.folds import Basis
from fnpg_cli.rules.explanation import Explanation, ValuedRules


@dataclass(frozen=True)
class Decider:
    design: Design
    function: Sum
    uses: tuple[Sum, ...]  # of each limit; one that rests on an outcome is right only up to a constant for each row
    prices: Prices

    def logits(self, x: np.ndarray, eligible: np.ndarray | None, cores: Cores) -> np.ndarray:
        """(rows, actions) before prices; minus infinity where a row may not have the action."""
        return masked(self.apply(self.function, x, cores), eligible)

    def use(self, x: np.ndarray, cores: Cores) -> np.ndarray:
        """(rows, limits, actions), or a single row if it is the same for all."""
        if any(own.terms for own in self.uses):
            return np.stack([self.apply(own, x, cores) for own in self.uses], axis=1)
        return np.array([own.bias for own in self.uses]).reshape(1, len(self.uses), len(self.function.bias))

    def apply(self, function: Sum, x: np.ndarray, cores: Cores) -> np.ndarray:
        return cores.by_rows(lambda block: function(block, self.design.expand(block)), self.design.filled(x))

    def decide(
        self, logits: np.ndarray, use: np.ndarray, first_row: int, seed: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's action and the (rows, actions) probabilities: the most probable action, or with a seed a draw."""
        positions = np.arange(first_row, first_row + len(logits))
        if seed is None:
            deciding = self.prices.deciding(logits, use, positions)
            return deciding.argmax(axis=1), softmax(deciding)
        chances = softmax(self.prices.sampling(logits, use))
        cumulative, draws = chances.cumsum(axis=1), uniform(positions, Stream.DRAWS.seed(seed))
        return (cumulative < draws[:, None] * cumulative[:, -1:]).sum(axis=1), chances


@dataclass(frozen=True)
class FittedPolicy:
    """Everything in a policy file."""

    layout: Layout
    settings: Settings
    decider: Decider
    forecast: Forecast | None  # None in a file of format 1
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

    def rules(self, depth: int) -> tuple[ValuedRules, list[Notice]]:
        return self.explanation.at_depth(depth, self.evaluation.over_constant.interval())

    def expected_rewards(self, x: np.ndarray, logits: np.ndarray, cores: Cores) -> np.ndarray:
        """(rows, actions), given the decider's logits on these rows with every action allowed."""
        assert self.forecast
        penalty, level = (self.decider.apply(own, x, cores) for own in (last_resorts(self.layout), self.forecast.level))
        return self.forecast(logits - penalty, level)

    @property
    def stand_ins(self) -> dict[Feature, float]:
        """What a missing value is taken for, in the features that had hardly any in the log."""
        pairs = zip(self.layout.features, self.decider.design.stand_ins.tolist(), strict=True)
        return {feature: value for feature, value in pairs if not np.isnan(value)}
