"""From a log to a policy, together with the held-out rows on which its value can honestly be measured."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from fnpg_cli.errors import FnpgError, Notice
from fnpg_cli.learning.algorithm import Learned, debiased, paper
from fnpg_cli.learning.problem import Problem, Scale
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.crossfit import CrossFit
from fnpg_cli.nuisance.folds import deal, latest
from fnpg_cli.nuisance.parts import fold_count
from fnpg_cli.nuisance.propensity import fit_propensities
from fnpg_cli.nuisance.refit import Lessons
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
    lessons: Lessons
    basis: str  # which rows are held out, in words
    clipped: int  # estimated propensities
    notices: list[Notice]


@dataclass(frozen=True)
class Setup:
    """What every partition of a log must agree on."""

    design: Design
    scale: Scale
    costs: np.ndarray  # (actions,) in reward units
    caution: np.ndarray
    settings: Settings

    @staticmethod
    def of(log: Log, layout: Layout, costs: np.ndarray, settings: Settings) -> "Setup":
        design = Design.of(log.x, log.features, _SATURATION[settings.policy_class])
        scale = Scale.of(log.reward, layout.reward_range, layout.roles.minimize)
        return Setup(design, scale, costs, caution(layout.action_rows), settings)

    def inputs(self, log: Log) -> Inputs:
        return Inputs(log, self.design, self.settings.seed)

    def problem(self, log: Log, inputs: Inputs, propensity: np.ndarray) -> Problem:
        if propensity.min() < 1e-12:
            raise FnpgError(
                f"A propensity of {propensity.min():.3g} would give one row all the weight. Check that column."
            )
        settings, scale = self.settings, self.scale
        entropy = None if settings.entropy is None else _standard_entropy(settings.entropy, scale)
        costs = _standard_costs(self.costs, scale)
        return Problem(
            inputs,
            scale.sample(log),
            propensity,
            log.eligible,
            costs,
            self.caution,
            settings.policy_class,
            entropy,
            settings.seed,
        )


def learn(log: Log, setup: Setup, cores: Cores, stage: Stage = lambda name: None) -> Learning:
    settings, seed, inputs = setup.settings, setup.settings.seed, setup.inputs(log)
    propensity, clipped = log.propensity, 0
    if propensity is None:
        stage("Estimating propensities")
        fold = deal(log, 4, seed)
        model = fit_propensities(inputs, log.weights / log.weights.mean(), log.eligible, fold, 4, cores)
        propensity, clipped = model(log.x, inputs.dense, log.action, log.eligible, fold)
    problem = setup.problem(log, inputs, propensity)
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
    crossfit = CrossFit(inputs, problem.sample, dealt(folds), folds, seed, cores, light=settings.method == "paper")
    stage("Following the flow")
    lessons = crossfit.lessons()
    if settings.method == "paper":
        final, rotations = paper(problem, crossfit, dealt(3)), list[Learned]()
    else:
        final, rotations = debiased(problem, crossfit, lessons, cores)
    if scored is None:
        held_out = [HeldOut(np.flatnonzero(crossfit.fold == k), learned) for k, learned in enumerate(rotations)]
    else:
        held_out = [HeldOut(np.flatnonzero(scored), final)]
    return Learning(problem, setup.scale, final, held_out, lessons, basis, clipped, notices)


def _standard_costs(costs: np.ndarray, scale: Scale) -> np.ndarray:
    if np.abs(costs).max() > 1e12 * scale.unit:
        raise FnpgError("A --cost is over a trillion times the spread of the reward. Give costs in the reward's units.")
    return (costs / scale.unit).astype(np.float32)


def _standard_entropy(entropy: float, scale: Scale) -> float:
    if not 1e-6 <= entropy / scale.unit <= 1e6:
        low, high = 1e-6 * scale.unit, 1e6 * scale.unit
        raise FnpgError(f"--entropy is out of scale with the reward. Give one from {low:.1g} to {high:.1g}.")
    return float(np.float32(entropy / scale.unit))
