"""Algorithm 1, and its two settings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import median_high

import numpy as np

from fnpg_cli.evaluation.tally import doubly_robust
from fnpg_cli.learning.classes import field
from fnpg_cli.learning.flow import MAX_STEPS, Path, follow
from fnpg_cli.learning.objective import Objective
from fnpg_cli.learning.problem import Problem
from fnpg_cli.learning.start import erm
from fnpg_cli.nuisance.crossfit import CrossFit, RewardFit, pooled
from fnpg_cli.nuisance.folds import thinned
from fnpg_cli.nuisance.refit import Lessons
from fnpg_cli.parallel import Cores
from fnpg_cli.policies.terms import Sum

_ERM_CELLS = 100_000


@dataclass(frozen=True)
class Run:
    """One run of Algorithm 1. The logits of its policy are those of `policy` plus the problem's offset."""

    start: Sum
    path: Path
    flow_rows: Objective
    selection_rows: Objective

    @property
    def policy(self) -> Sum:
        return self.start + self.path.moved(self.path.chosen)


@dataclass(frozen=True)
class Learned:
    logits: Sum
    start: Sum
    entropy: float
    rewards: RewardFit
    scores: np.ndarray  # (rewards.rows, actions) doubly robust, net of costs
    run: Run  # the run that the regret bound is about
    sketch: Sum  # a cheap likeness of `logits`
    steps: int
    cut_off: bool


def algorithm_1(
    problem: Problem,
    start: Sum,
    flow_rows: Objective,
    selection_rows: Objective,
    start_logits: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Run:
    """Flow from the start and select. `start_logits` may give the start's logits on rows out of fold."""
    inputs = problem.inputs

    def begun(objective: Objective) -> tuple[Objective, np.ndarray]:
        rows = objective.rows
        logits = start_logits(rows) if start_logits else start(inputs.x[rows], inputs.dense[rows])
        return objective, logits + problem.offset(rows)

    path = follow(field(problem.policy_class, inputs, flow_rows.rows), begun(flow_rows), begun(selection_rows))
    return Run(start, path, flow_rows, selection_rows)


def paper(problem: Problem, crossfit: CrossFit, split: np.ndarray) -> Learned:
    """As printed: the importance-weighted J, on the disjoint splits 0, 1 and 2 (the paper's -1, 0 and 1).

    The reward model only sets the default entropy, and serves the evaluation.
    """
    sample, rewards = problem.sample, crossfit.overall()
    entropy = problem.choose_entropy(rewards.predicted)
    net = sample.target - problem.costs[sample.action]
    net -= net[split >= 0].min()  # the paper's rewards start at 0, and this J changes when they are shifted

    def objective(rows: np.ndarray) -> Objective:
        exposure = np.zeros((len(rows), problem.inputs.actions), np.float32)
        exposure[np.arange(len(rows)), sample.action[rows]] = 1 / problem.propensity[rows]
        return Objective(rows, _single(net[rows, None]), _single(sample.weight[rows]), entropy, exposure)

    first, second, third = (objective(np.flatnonzero(split == part)) for part in range(3))
    start = erm(problem.policy_class, problem.inputs, first, problem.offset(first.rows))
    run = algorithm_1(problem, start, second, third)
    policy = run.policy
    return Learned(
        policy, start, entropy, rewards, _scores(problem, rewards), run, policy, run.path.chosen, run.path.cut_off
    )


def debiased(problem: Problem, crossfit: CrossFit, lessons: Lessons, cores: Cores) -> tuple[Learned, list[Learned]]:
    """The policy for new rows, and for each fold one that was learned as if the fold did not exist."""
    rewards, train = crossfit.overall(), problem.sample.take(crossfit.fold >= 0)
    refits = {
        part: cores.start(
            lambda name: lessons.refit(name, problem.inputs, train, problem.seed), rewards.model.names[part]
        )
        for part in np.flatnonzero(rewards.model.stack.contrast).tolist()
    }

    def without(held: int) -> Learned:
        own = crossfit.without(held)
        return rotation(problem, own, crossfit.fold[own.rows] == (held + 1) % crossfit.folds)

    rotations = cores.map(without, range(crossfit.folds))
    model = rewards.model.blended({part: future.result() for part, future in refits.items()})
    return averaged(problem, rewards, model, rotations), rotations


def averaged(problem: Problem, rewards: RewardFit, model: Sum, rotations: Sequence[Learned]) -> Learned:
    """The plug-in start under `model`, plus the mean of the rotations' flows."""
    entropy, paths = problem.choose_entropy(rewards.predicted), [own.run.path for own in rotations]
    # Each rotation selects on a different fold, so together they select on every row.
    # Beyond where most have turned, only the lucky ones would be heard.
    curve = pooled([path.selection_values for path in paths])[: median_high(len(path.times) for path in paths)]
    steps = int(curve.argmax())
    moves = [
        path.moved(min(steps, len(path.times) - 1)) * (own.entropy / entropy)
        for own, path in zip(rotations, paths, strict=True)
    ]
    start, one_start = _plug_in(problem, rewards, model, entropy)
    logits = sum((move * (1 / len(moves)) for move in moves), start)
    scores, run = _scores(problem, rewards), rotations[0].run
    return Learned(logits, start, entropy, rewards, scores, run, one_start + moves[0], steps, steps >= 0.9 * MAX_STEPS)


def rotation(problem: Problem, rewards: RewardFit, selecting: np.ndarray) -> Learned:
    """Algorithm 1 on doubly robust scores: select on these of the reward model's rows, and flow on the rest."""
    entropy, scores = problem.choose_entropy(rewards.predicted), _scores(problem, rewards)
    objective = Objective(rewards.rows, scores, _single(problem.sample.weight[rewards.rows]), entropy)
    start, blind_start = _plug_in(problem, rewards, rewards.model.contrasts(slice(None)), entropy)

    def out_of_fold(rows: np.ndarray) -> np.ndarray:
        return (rewards.predicted[np.searchsorted(rewards.rows, rows)] - problem.costs) / np.float32(entropy)

    start_logits = out_of_fold if problem.policy_class == "tree" else None
    run = algorithm_1(problem, blind_start, objective.take(~selecting), objective.take(selecting), start_logits)
    moved = run.path.moved(run.path.chosen)
    return Learned(
        start + moved, start, entropy, rewards, scores, run, blind_start + moved, run.path.chosen, run.path.cut_off
    )


def _plug_in(problem: Problem, rewards: RewardFit, model: Sum, entropy: float) -> tuple[Sum, Sum]:
    """The policy in the class that maximizes J under the reward model; and the same from only the first of each
    part's models, which in a rotation is the one that has not seen the selection fold."""
    if problem.policy_class == "tree":
        costs = Sum(-problem.costs)
        return (model + costs) * (1 / entropy), (rewards.model.contrasts(slice(1)) + costs) * (1 / entropy)
    some = thinned(np.arange(len(rewards.rows)), max(_ERM_CELLS // problem.inputs.actions, 5000), problem.seed)
    rows = rewards.rows[some]
    # Averaged over its models the reward model is one smooth function; out of fold it is a patchwork.
    predicted = model(problem.inputs.x[rows], problem.inputs.dense[rows]) - problem.costs
    objective = Objective(rows, predicted, _single(problem.sample.weight[rows]), entropy)
    start = erm("linear", problem.inputs, objective, problem.offset(rows))
    return start, start


def _scores(problem: Problem, rewards: RewardFit) -> np.ndarray:
    rows = problem.sample.take(rewards.rows)
    # Capping the weights keeps one row from steering what is learned. The evaluation never caps them.
    propensity = np.maximum(problem.propensity[rows.rows], 1 / (problem.inputs.actions * np.sqrt(len(rows) + 1)))
    return doubly_robust(rewards.predicted, rows.action, rows.target, propensity) - problem.costs


def _single(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float32)
