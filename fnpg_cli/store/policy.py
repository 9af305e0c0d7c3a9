"""A fitted policy: how it decides, and what `fit` found out about it."""

from dataclasses import dataclass

import numpy as np

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.prices import Prices
from fnpg_cli.constraints.rare_actions import last_resorts
from fnpg_cli.constraints.repricing import PricingGroups
from fnpg_cli.core.arrays import masked, softmax
from fnpg_cli.core.cores import Cores
from fnpg_cli.core.notices import Notice
from fnpg_cli.evaluation.diagnosis import Diagnosis
from fnpg_cli.evaluation.fingerprint import Fingerprint
from fnpg_cli.evaluation.result import Evaluation
from fnpg_cli.learning.settings import Settings
from fnpg_cli.logs.candidates import Candidates
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Feature
from fnpg_cli.models.design import Design
from fnpg_cli.models.forecast import Forecast
from fnpg_cli.models.scorer import applied, per_action
from fnpg_cli.models.terms import Sum
from fnpg_cli.nuisance.folds import Basis
from fnpg_cli.rules.explanation import Explanation, ValuedRules


@dataclass(frozen=True)
class Decider:
    design: Design
    function: Sum
    uses: tuple[Sum, ...]  # of each limit; one that rests on an outcome is right only up to a constant for each row
    prices: Prices

    def logits(
        self, x: np.ndarray, eligible: np.ndarray | None, cores: Cores, candidates: Candidates | None = None
    ) -> np.ndarray:
        """(rows, actions) before prices; minus infinity where a row may not have the action."""
        return masked(self.apply(self.function, x, cores, candidates), eligible)

    def use(self, x: np.ndarray, cores: Cores | None = None, candidates: Candidates | None = None) -> np.ndarray:
        """(rows, limits, actions), or a single row if it is the same for all."""
        if any(own.terms for own in self.uses):
            return np.stack([self.apply(own, x, cores, candidates) for own in self.uses], axis=1)
        use = np.array([own.bias for own in self.uses]).reshape(1, len(self.uses), len(self.function.bias))
        return use if candidates is None else use.repeat(candidates.slots, axis=2)

    def apply(
        self, function: Sum, x: np.ndarray, cores: Cores | None = None, candidates: Candidates | None = None
    ) -> np.ndarray:
        return applied(function, self.design, x, candidates, cores)

    def decide(
        self, logits: np.ndarray, use: np.ndarray, keys: np.ndarray, seed: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's most probable action, and the (rows, actions) probabilities."""
        deciding = self.prices.deciding(logits, use, keys, seed)
        return deciding.argmax(axis=1), softmax(deciding)


@dataclass(frozen=True)
class FittedPolicy:
    """Everything in a policy file."""

    layout: Layout
    settings: Settings
    decider: Decider
    forecast: Forecast | None  # None in a file of format 1
    limits: Limits
    pricing_groups: PricingGroups | None  # None without limits, and in a file of format 1
    constant_logits: np.ndarray  # (actions,) of the best constant policy, for fresh logs; a catalogue has none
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
        assert not self.layout.catalogue
        return self.explanation.at_depth(depth, self.evaluation.over_constant.interval())

    def expected_rewards(
        self, x: np.ndarray, logits: np.ndarray, cores: Cores, candidates: Candidates | None = None
    ) -> np.ndarray:
        """(rows, actions), given the decider's logits on these rows with every action allowed."""
        assert self.forecast
        penalty, level = (
            self.decider.apply(own, x, cores, candidates) for own in (last_resorts(self.layout), self.forecast.level)
        )
        return self.forecast(logits - penalty, level)

    def expected_gains(
        self, x: np.ndarray, logits: np.ndarray, cores: Cores, candidates: Candidates | None = None
    ) -> np.ndarray:
        """The same net of costs, signed so that more is better, and right only up to a constant for each row."""
        if self.forecast is None:
            return self.entropy * (logits - self.decider.apply(last_resorts(self.layout), x, cores))
        costs = self.decider.apply(per_action(self.limits.costs, self.layout.item), x, cores, candidates)
        return np.sign(self.forecast.spread) * self.expected_rewards(x, logits, cores, candidates) - costs

    @property
    def banned(self) -> np.ndarray:
        """(actions,) bool: those that a limit of zero rules out."""
        known = self.limits.known()
        return np.asarray(((known.usage > 0) & (known.bounds == 0)[:, None]).any(axis=0))

    @property
    def stand_ins(self) -> dict[Feature, float]:
        """What a missing value is taken for, in the features that had hardly any in the log."""
        pairs = zip(self.layout.inputs, self.decider.design.stand_ins.tolist(), strict=True)
        return {feature: value for feature, value in pairs if not np.isnan(value)}
