"""A fitted policy: how it decides, and what `fit` found out about it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.prices import Prices, masked, uniform
from fnpg_cli.errors import Notice
from fnpg_cli.evaluation.fingerprint import Fingerprint
from fnpg_cli.evaluation.result import Evaluation
from fnpg_cli.logs.layout import Layout
from fnpg_cli.parallel import Cores
from fnpg_cli.policies.design import Design
from fnpg_cli.policies.terms import Sum, softmax


@dataclass(frozen=True)
class Decider:
    design: Design
    function: Sum
    prices: Prices

    def logits(self, x: np.ndarray, eligible: np.ndarray | None, cores: Cores) -> np.ndarray:
        """(rows, actions) before prices; minus infinity where a row may not have the action."""
        return masked(cores.by_rows(lambda block: self.function(block, self.design.expand(block)), x), eligible)

    def decide(self, logits: np.ndarray, first_row: int, seed: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each row's action and the (rows, actions) probabilities: the most probable action, or with a seed a draw."""
        positions = np.arange(first_row, first_row + len(logits))
        if seed is None:
            deciding = self.prices.deciding(logits, positions)
            return deciding.argmax(axis=1), softmax(deciding)
        chances = softmax(self.prices.sampling(logits))
        cumulative = chances.cumsum(axis=1)
        return (cumulative < uniform(positions, seed + 1)[:, None] * cumulative[:, -1:]).sum(axis=1), chances


@dataclass(frozen=True)
class Fitted:
    """Everything in a policy file."""

    layout: Layout
    decider: Decider
    limits: Limits
    merits: np.ndarray  # (actions,) ranks the constant actions, for the baseline on fresh logs
    settings: dict[str, Any]
    evaluation: Evaluation
    diagnosis: dict[str, Any]
    explanation: dict[str, Any]
    notices: tuple[Notice, ...]
    fingerprint: Fingerprint
