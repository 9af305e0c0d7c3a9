"""Algorithm 1 of the paper: the natural gradient flow on some rows, and its path as seen from others."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fnpg_cli.learning.field import Field, Objective, gradient
from fnpg_cli.learning.problem import Problem, Start
from fnpg_cli.models.terms import Sum

# Large steps leave the flow where probabilities are small, so each has three caps.
RATE = 0.06  # entropy * dt; the flow forgets its start at the rate `entropy`
MAX_KL = 0.02  # between one step's policies
_MAX_CHANGE = 2  # of any coefficient: the estimate of the KL holds only while no logit moves far
MAX_STEPS = 200  # twelve times the time in which the start is forgotten
_STOPPED = 1e-6  # a speed, in units of the entropy, that is only rounding
_PATIENCE, _STEPS_PER_PATIENCE = 6, 5  # steps without a new best that end a path, and one more for every five taken


@dataclass(frozen=True)
class Move:
    duration: float
    coefficients: np.ndarray  # in the field's latest tangent space
    value: float  # J on the flow rows after the move


def flow(field: Field, objective: Objective, logits: np.ndarray, rate: float = RATE) -> Iterator[Move]:
    """Euler steps of d log pi / dt = G(pi), the paper's (NPGF), until the gradient vanishes."""
    point = objective.at(logits)
    while True:
        basis = field.tangent(point)
        coefficients = gradient(field, basis, point)
        direction = basis.direction(coefficients)
        speed = np.sqrt(point.inner(direction, direction))
        if speed <= _STOPPED * objective.entropy:
            return
        # A step's KL is about (speed * dt)^2 / 2.
        reach = float(np.abs(coefficients).max())
        duration = float(min(rate / objective.entropy, np.sqrt(2 * MAX_KL) / speed, _MAX_CHANGE / reach))
        field.move(duration * coefficients)
        logits = logits + duration * direction
        point = objective.at(logits)
        yield Move(duration, duration * coefficients, point.value)


@dataclass(frozen=True)
class Path:
    times: Sequence[float]
    flow_values: Sequence[float]
    selection_values: Sequence[float]
    cut_off: bool  # it ended at the limit on steps, not because J had turned


def follow(
    field: Field,
    flow_rows: tuple[Objective, np.ndarray],
    selection_rows: tuple[Objective, np.ndarray],
    rate: float = RATE,
    max_steps: int = MAX_STEPS,
) -> Path:
    """Flow until J on the selection rows has stopped rising. Each pair is an objective and the start's logits."""
    selection, logits = selection_rows
    times, flow_values = [0.0], [flow_rows[0].at(flow_rows[1]).value]
    selection_values = [selection.at(logits).value]
    moves = flow(field, *flow_rows, rate) if len(flow_rows[0]) and len(selection) else ()
    for steps, move in enumerate(moves, 1):
        logits = logits + field.elsewhere(selection.rows).direction(move.coefficients)
        times.append(times[-1] + move.duration)
        flow_values.append(move.value)
        selection_values.append(selection.at(logits).value)
        turned = steps - np.argmax(selection_values) >= _PATIENCE + steps // _STEPS_PER_PATIENCE
        if turned or steps >= max_steps:
            return Path(times, flow_values, selection_values, not turned)
    return Path(times, flow_values, selection_values, False)


@dataclass(frozen=True)
class Run:
    """One run of the algorithm. A policy's logits are those of a `Sum` plus the problem's offset."""

    start: Start
    path: Path
    chosen: int  # the selected step of the path
    moved: Callable[[int], Sum]  # the change of the logits over the first steps
    policy: Sum  # the one that was selected, which the regret bound is about
    flow_rows: Objective
    selection_rows: Objective

    @property
    def entropy(self) -> float:
        return self.flow_rows.entropy

    @property
    def interior(self) -> bool:
        return 0 < self.chosen < len(self.path.times) - 1


def algorithm_1(
    problem: Problem, maximize_j: Callable[[], Start], flow_rows: Objective, selection_rows: Objective
) -> Run:
    # 1. Start from the policy in the class that maximizes J.
    start = maximize_j()

    # 2. From there, follow the natural gradient flow (NPGF) of J on the flow rows.
    field = problem.policy_class.field(problem.contexts, flow_rows.rows)
    path = follow(field, _at_start(problem, start, flow_rows), _at_start(problem, start, selection_rows))

    # 3. Select the time at which J is highest on the selection rows.
    chosen = int(np.argmax(path.selection_values))

    return Run(start, path, chosen, field.moved, start.first_logits + field.moved(chosen), flow_rows, selection_rows)


def _at_start(problem: Problem, start: Start, objective: Objective) -> tuple[Objective, np.ndarray]:
    rows = objective.rows
    logits = start.out_of_fold(rows) if start.out_of_fold else problem.contexts.apply(start.first_logits, rows)
    return objective, logits + problem.offset(rows)
