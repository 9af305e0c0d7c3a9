"""Small neural networks of the reward, whose hidden layers the actions share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count, pairwise

import numpy as np

from fnpg_cli.nuisance.sample import Inputs, Sample, Step, Training
from fnpg_cli.policies.terms import Network, sigmoid, softmax

_ROWS_PER_STEP = 100_000  # a step is one pass, or this much of one


@dataclass(frozen=True)
class Shape:
    hidden: tuple[int, ...]
    rate: float
    lasso: float  # group penalty on each input, in standard errors of a gradient
    warm_up: int  # updates before the lasso starts and the span may move; else inputs and actions die young
    competing: bool  # see Network.span; for yes/no rewards only


class _Weights:
    """Every parameter as a view of one flat array, so that Adam updates them all in a few operations.

    Unless the actions compete, a last output is a level that they all share.
    """

    def __init__(self, sizes: Sequence[int]) -> None:
        shapes = list(pairwise(sizes))
        ends = np.cumsum([rows * columns for rows, columns in shapes] + list(sizes[1:]) + [2])
        self.flat = np.zeros(ends[-1], np.float32)
        pieces = np.split(self.flat, ends[:-1])
        self.slopes = [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=False)]
        self.biases, self.span = pieces[len(shapes) : -1], pieces[-1]
        self.all_slopes = self.flat[: ends[len(shapes) - 1]]

    def frozen(self, binary: bool, competing: bool) -> Network:
        slopes, biases = ([layer.copy() for layer in layers] for layers in (self.slopes, self.biases))
        if competing:
            return Network(tuple(slopes), tuple(biases), False, self.span.copy())
        slopes[-1], biases[-1] = slopes[-1][:, :-1] + slopes[-1][:, -1:], biases[-1][:-1] + biases[-1][-1]
        return Network(tuple(slopes), tuple(biases), binary)


def network(inputs: Inputs, train: Sample, checks: Sequence[Sample], seed: int, shape: Shape) -> Training:
    """Adam on minibatches. Each step yields a running average of the weights, which needs no rate schedule."""
    rng, rows = np.random.default_rng(seed), max(len(train), 1)
    sizes = [inputs.dense.shape[1], *shape.hidden, inputs.actions + (not shape.competing)]
    theta, gradient, average = (_Weights(sizes) for _ in range(3))
    _initialize(theta, train, shape, rng)
    spread = float(np.sqrt(train.mean * (1 - train.mean)) if train.binary else train.target.std())
    lasso, ridge = np.float32(shape.lasso * spread / np.sqrt(rows)), np.float32(3 * spread**2 / rows)
    batch, (first, second) = int(np.clip(rows // 32, 32, 512)), np.zeros((2, len(theta.flat)), np.float32)
    target, weight = train.target.astype(np.float32), (train.weight / batch).astype(np.float32)
    per_pass = max(rows // batch, 1)
    for update in count(1):
        if (place := (update - 1) % per_pass) == 0:
            order = rng.permutation(len(train))
        chosen = order[place * batch : (place + 1) * batch]
        dense = inputs.dense.take(train.rows[chosen], axis=0)
        minibatch = Sample(chosen, train.action[chosen], target[chosen], weight[chosen], train.binary)
        _backpropagate(theta, gradient, dense, minibatch, shape.competing)
        gradient.all_slopes += ridge * theta.all_slopes
        if update <= shape.warm_up:
            gradient.span[:] = 0
        else:
            entry = theta.slopes[0]
            gradient.slopes[0] += entry * (lasso / np.sqrt(np.einsum("ij,ij->i", entry, entry) + 1e-6))[:, None]
        first += 0.1 * (gradient.flat - first)
        second += 0.01 * (gradient.flat**2 + 1e-20 - second)
        rate = shape.rate * (1 - 0.99**update) ** 0.5 / (1 - 0.9**update) / (1 + update / 2000) ** 0.5
        theta.flat -= rate * first / (np.sqrt(second) + 1e-7)
        if shape.competing:
            np.clip(theta.span, 1e-3, 1 - 1e-3, out=theta.span)
        average.flat += max(0.5 / per_pass, 6 / (update + 5)) * (theta.flat - average.flat)
        if update % 16 == 0:  # dying weights would turn subnormal, and slow every product down
            for values in (theta.flat, first, average.flat):
                values[np.abs(values) < 1e-12] = 0
        if update % min(per_pass, _ROWS_PER_STEP // batch) == 0:
            model = average.frozen(train.binary, shape.competing)
            losses = [check.loss(model(inputs.x, inputs.dense.take(check.rows, axis=0))) for check in checks]
            yield Step(losses, _constant(model))


def _constant(model: Network) -> Callable[[], Network]:
    return lambda: model


def _initialize(theta: _Weights, train: Sample, shape: Shape, rng: np.random.Generator) -> None:
    for layer in theta.slopes:
        layer[:] = rng.normal(size=layer.shape) / np.sqrt(max(len(layer), 1))
    theta.slopes[-1] *= 0 if shape.competing else 0.5
    theta.biases[0][:] = 0.3 * rng.normal(size=len(theta.biases[0]))
    if shape.competing:
        theta.span[:] = 0.02, 0.98
    else:
        theta.biases[-1][-1] = train.linked(train.mean)


def _backpropagate(theta: _Weights, gradient: _Weights, dense: np.ndarray, batch: Sample, competing: bool) -> None:
    """Fill `gradient` with that of the batch's weighted deviance: log loss for a yes/no target, else squared."""
    layers, derivatives = [dense], []
    for slopes, bias in zip(theta.slopes[:-1], theta.biases, strict=False):
        hidden = layers[-1] @ slopes
        hidden += bias
        gate = np.tanh(hidden)
        if competing:
            gate += 1
            gate *= 0.5
            hidden *= gate
        layers.append(hidden if competing else gate)
        derivatives.append(gate + 2 * hidden * (1 - gate) if competing else 1 - gate * gate)
    out, logged = layers[-1] @ theta.slopes[-1] + theta.biases[-1], (np.arange(len(dense)), batch.action)
    if competing:
        share, (low, high) = softmax(out), theta.span
        own = share[logged]
        mean = low + (high - low) * own
        error = batch.weight * (mean - batch.target) / (mean * (1 - mean))
        gradient.span[:] = error @ (1 - own), error @ own
        pull = error * (high - low) * own
        delta = share * -pull[:, None]
        delta[logged] += pull
    else:
        own, delta = out[logged] + out[:, -1], np.zeros_like(out)
        delta[logged] = delta[:, -1] = batch.weight * ((sigmoid(own) if batch.binary else own) - batch.target)
    ones = np.ones(len(dense), np.float32)
    for layer in reversed(range(len(layers))):
        np.matmul(layers[layer].T, delta, out=gradient.slopes[layer])
        np.matmul(ones, delta, out=gradient.biases[layer])
        if layer:
            delta = delta @ theta.slopes[layer].T
            delta *= derivatives[layer - 1]
