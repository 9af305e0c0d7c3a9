"""From a log to a policy, together with the held-out rows on which its value can honestly be measured."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fnpg_cli.errors import FnpgError, Notice
from fnpg_cli.learning.algorithm import Learned, debiased, paper
from fnpg_cli.learning.problem import Problem, Scale
from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.crossfit import CrossFit
from fnpg_cli.nuisance.folds import deal, latest
from fnpg_cli.nuisance.parts import fold_count
from fnpg_cli.nuisance.propensity import fit_propensities
from fnpg_cli.nuisance.sample import Inputs
from fnpg_cli.parallel import Cores
from fnpg_cli.policies.caution import caution
from fnpg_cli.policies.design import SATURATION, Design

Stage = Callable[[str], None]
_SATURATION = {"tree": SATURATION, "linear": 1e18}  # the linear class stays linear as far as float32 goes


@dataclass(frozen=True)
class Settings:
    policy_class: str = "tree"
    method: str = "debiased"
    entropy: float | None = None  # in reward units
    seed: int = 0
    costs: dict[str, float] = field(default_factory=dict)
    capacities: dict[str, float] = field(default_factory=dict)
    budget: float | None = None

    def __post_init__(self) -> None:
        if self.policy_class not in _SATURATION or self.method not in ("debiased", "paper"):
            raise FnpgError("The policy class must be tree or linear, and the method debiased or paper.")
        if self.entropy is not None and not 0 < self.entropy < np.inf:
            raise FnpgError(f"--entropy is {self.entropy:g}. Give a positive number in reward units, or leave it out.")


@dataclass(frozen=True)
class HeldOut:
    rows: np.ndarray
    learned: Learned  # without these rows' rewards


@dataclass(frozen=True)
class Learning:
    problem: Problem
    scale: Scale
    final: Learned
    held_out: list[HeldOut]
    basis: str  # which rows are held out, in words
    clipped: int  # estimated propensities
    notices: list[Notice]


def learn(
    log: Log,
    action_rows: Sequence[int],
    minimize: bool,
    costs: np.ndarray,
    settings: Settings,
    cores: Cores,
    stage: Stage,
) -> Learning:
    seed, scale = settings.seed, Scale.of(log.reward, minimize)
    inputs = Inputs(log, Design.of(log.x, log.features, _SATURATION[settings.policy_class]), seed)
    sample, propensity, clipped = scale.sample(log), log.propensity, 0
    if propensity is None:
        stage("Estimating propensities")
        fold = deal(log, 4, seed)
        model = fit_propensities(inputs, sample.weight, log.eligible, fold, 4, cores)
        propensity, clipped = model(log.x, inputs.dense, log.action, log.eligible, fold)
    if propensity.min() < 1e-12:
        raise FnpgError(f"A propensity of {propensity.min():.3g} would give one row all the weight. Check that column.")
    problem = Problem(
        inputs,
        sample,
        propensity,
        log.eligible,
        _standard_costs(costs, scale),
        caution(action_rows),
        settings.policy_class,
        None if settings.entropy is None else _standard_entropy(settings.entropy, scale),
        seed,
    )
    learning, scored, basis, notices = np.ones(len(log), bool), None, "cross-fitted", list[Notice]()
    if log.time is not None:
        learning, scored, notices = latest(log, seed)
        basis = "later rows"
    elif settings.method == "paper":  # its three splits all shape the policy, so the value needs a fourth
        scored = deal(log, 4, seed + 1) == 0
        learning, basis = ~scored, "held-out rows"

    def dealt(folds: int) -> np.ndarray:
        fold = np.full(len(log), -1)
        fold[learning] = deal(replace(log, x=log.x[:, :0]).take(learning), folds, seed)
        return fold

    stage("Fitting reward models")
    folds = fold_count(int(learning.sum()))
    crossfit = CrossFit(inputs, sample, dealt(folds), folds, seed, cores, light=settings.method == "paper")
    stage("Following the flow")
    final, rotations = (
        debiased(problem, crossfit, cores)
        if settings.method == "debiased"
        else (paper(problem, crossfit, dealt(3)), [])
    )
    if scored is None:
        held_out = [HeldOut(np.flatnonzero(crossfit.fold == k), learned) for k, learned in enumerate(rotations)]
    else:
        held_out = [HeldOut(np.flatnonzero(scored), final)]
    return Learning(problem, scale, final, [held for held in held_out if len(held.rows)], basis, clipped, notices)


def _standard_costs(costs: np.ndarray, scale: Scale) -> np.ndarray:
    if np.abs(costs).max() > 1e12 * scale.unit:
        raise FnpgError("A --cost is over a trillion times the spread of the reward. Give costs in the reward's units.")
    return (costs / scale.unit).astype(np.float32)


def _standard_entropy(entropy: float, scale: Scale) -> float:
    if not 1e-6 <= entropy / scale.unit <= 1e6:
        low, high = 1e-6 * scale.unit, 1e6 * scale.unit
        raise FnpgError(f"--entropy is out of scale with the reward. Give one from {low:.1g} to {high:.1g}.")
    return float(np.float32(entropy / scale.unit))
