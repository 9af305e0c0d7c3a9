"""What a user can choose about a fit."""

import math
from dataclasses import dataclass, field
from typing import Annotated

from fnpg_cli.constraints.guardrails import Guardrail
from fnpg_cli.core.flags import Allow, Control, Flag, Seed, Topic, as_amounts
from fnpg_cli.core.messages import FnpgError
from fnpg_cli.learning.classes import POLICY_CLASSES

METHODS = ("debiased", "paper")


@dataclass(frozen=True)
class Settings:
    policy_class: Annotated[
        str, Flag(None, "The family of policies to choose from.", Topic.LEARNING, choices=POLICY_CLASSES)
    ] = "tree"
    method: Annotated[
        str, Flag(None, "Doubly robust and cross-fitted, or the algorithm as printed.", Topic.LEARNING, choices=METHODS)
    ] = "debiased"
    entropy: Annotated[
        float | None, Flag("LAMBDA", "How soft the policy is, in reward units. Default: from the data.", Topic.LEARNING)
    ] = None
    capacity: Annotated[
        dict[str, float],
        Flag("ACTION=SHARE", "The largest share of rows to get an action; repeatable.", Topic.LIMITS, as_amounts),
    ] = field(default_factory=dict)
    budget: Annotated[float | None, Flag("AMOUNT", "The largest mean cost per row.", Topic.LIMITS)] = None
    guardrail: Annotated[
        tuple[Guardrail, ...],
        Flag(
            "'COL<=X'",
            "Keep an outcome's mean at most (or with >= at least) X, a number or logged; repeatable.",
            Topic.LIMITS,
            lambda texts: tuple(map(Guardrail.parse, [texts] if isinstance(texts, str) else texts)),
        ),
    ] = ()
    control: Control = None
    allow: Allow = ()
    seed: Seed = 0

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
