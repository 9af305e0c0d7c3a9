"""What a user can choose about a fit."""

import math
from dataclasses import dataclass, field

from fnpg_cli.constraints.guardrails import Guardrail
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.learning.classes import POLICY_CLASSES

METHODS = ("debiased", "paper")


@dataclass(frozen=True)
class Settings:
    policy_class: str = "tree"
    method: str = "debiased"
    entropy: float | None = None  # the paper's lambda, in reward units; None to choose it from the data
    seed: int = 0
    costs: dict[str, float] = field(default_factory=dict)
    capacities: dict[str, float] = field(default_factory=dict)
    budget: float | None = None
    allowed: tuple[str, ...] = ()  # warnings that are not to withdraw the verdict
    guardrails: tuple[Guardrail, ...] = ()
    control: str | None = None  # the action that effects are measured from; None to choose one

    def __post_init__(self) -> None:
        if self.policy_class not in POLICY_CLASSES or self.method not in METHODS:
            classes, methods = " or ".join(POLICY_CLASSES), " or ".join(METHODS)
            raise FnpgError(f"The policy class must be {classes}, and the method {methods}.")
        if self.entropy is not None and not 0 < self.entropy < math.inf:
            raise FnpgError(f"--entropy is {self.entropy:g}. Give a positive number in reward units, or leave it out.")

    @property
    def as_printed(self) -> bool:
        """Whether to run Algorithm 1 as the paper prints it, on three disjoint splits."""
        return self.method == "paper"
