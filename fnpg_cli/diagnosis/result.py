"""What `diagnose` shows. It is worked out during `fit`, because a policy file holds no rows."""

import math
from dataclasses import dataclass

from fnpg_cli.diagnosis.headroom import Headroom
from fnpg_cli.evaluation.interval import Interval


@dataclass(frozen=True)
class FlowPath:
    """One run's path. J is in units of gain; the importance-weighted one is measured from the lowest gain."""

    times: list[float]
    flow_values: list[float]
    selection_values: list[float]
    chosen: int
    cut_off: bool
    angle: float | None  # between the two gradients at the chosen step, in degrees

    @property
    def interior(self) -> bool:
        return 0 < self.chosen < len(self.times) - 1


@dataclass(frozen=True)
class RegretBound:
    """Theorem 1, in reward units."""

    terms: tuple[float, ...]  # I, II and III
    entropy_gap: float
    trivial_bound: float  # the regret of each row's worst action, which is an estimate unless the terms are exact

    @staticmethod
    def of(terms: tuple[float, ...], entropy: float, actions: int, trivial: float, spread: float) -> "RegretBound":
        """From figures on the standard scale, whose unit is `spread`."""
        return RegretBound(
            tuple(term * spread for term in terms), entropy * spread * math.log(actions), trivial * spread
        )

    @property
    def soft_bound(self) -> float:
        return max(sum(self.terms), 0.0)

    @property
    def hard_bound(self) -> float:
        return self.soft_bound + self.entropy_gap


@dataclass(frozen=True)
class Assumption:
    name: str
    holds: bool | None  # None if it is not known
    meaning: str


@dataclass(frozen=True)
class CalibrationBand:
    predicted: float
    observed: float
    rows: int


@dataclass(frozen=True)
class RewardFit:
    r2: float | None
    weights: dict[str, tuple[float, float]]  # of each component's level, and of its contrasts
    calibration: list[CalibrationBand]


@dataclass(frozen=True)
class PropensityFit:
    estimated: bool
    log_loss: float
    log_loss_of_shares: float
    balance: dict[str, float]  # an action's total of 1/p over the rows that could have had it: 1 if calibrated


@dataclass(frozen=True)
class BudgetPoint:
    budget: float
    value: Interval
    best_constant: Interval


@dataclass(frozen=True)
class Diagnosis:
    path: FlowPath
    bound: RegretBound
    assumptions: list[Assumption]
    reward_fit: RewardFit
    propensity_fit: PropensityFit
    budget_curve: list[BudgetPoint]
    headroom: Headroom | None  # None if a limit rests on an outcome, or in a file of format 1
    flow_gain: Interval | None = None  # the held-out lift of the policy over its start; None in format 1


@dataclass(frozen=True)
class ExactRegret:
    """Where the truth is known. Regrets are in reward units."""

    bound: RegretBound
    soft_regret: float  # of the policy that the bound is about
    hard_regret: float
    start_soft_regret: float
    policy_soft_regret: float  # of the policy in the file


@dataclass(frozen=True)
class TrueDiagnosis:
    world: str
    value: float  # of the policy as `predict` applies it
    best_value: float  # without limits
    regret: float
    exact: ExactRegret
