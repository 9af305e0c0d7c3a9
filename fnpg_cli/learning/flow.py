"""Steps 2 and 3 of Algorithm 1: follow the natural gradient flow on some rows, and select a point on others."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fnpg_cli.learning.classes import Field, gradient
from fnpg_cli.learning.objective import Objective
from fnpg_cli.policies.terms import Sum

RATE = 0.06  # entropy * dt; the flow forgets its start at the rate `entropy`
MAX_KL = 0.02
MAX_STEPS = 200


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
        if speed <= 1e-6 * objective.entropy:
            return
        # A step's KL is about (speed * dt)^2 / 2, which holds only while no logit moves far.
        reach = float(np.abs(coefficients).max())
        duration = float(min(rate / objective.entropy, np.sqrt(2 * MAX_KL) / speed, 2 / reach))
        field.move(duration * coefficients)
        logits = logits + duration * direction
        point = objective.at(logits)
        yield Move(duration, duration * coefficients, point.value)


@dataclass(frozen=True)
class Path:
    times: Sequence[float]
    flow_values: Sequence[float]
    selection_values: Sequence[float]
    moved: Callable[[int], Sum]  # the change of the logits over the first steps
    cut_off: bool  # it ended at the limit on steps, not because J had turned

    @property
    def chosen(self) -> int:
        return int(np.argmax(self.selection_values))

    @property
    def interior(self) -> bool:
        return 0 < self.chosen < len(self.times) - 1


def follow(
    field: Field,
    flow_rows: tuple[Objective, np.ndarray],
    selection_rows: tuple[Objective, np.ndarray],
    rate: float = RATE,
    max_steps: int = MAX_STEPS,
    patience: int = 6,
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
        turned = steps - np.argmax(selection_values) >= patience + steps // 5
        if turned or steps >= max_steps:
            return Path(times, flow_values, selection_values, field.moved, not turned)
    return Path(times, flow_values, selection_values, field.moved, False)
