"""The natural gradient flow on some rows, and its path as seen from others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fnpg_cli.learning.field import Field, gradient
from fnpg_cli.learning.objective import Objective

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
