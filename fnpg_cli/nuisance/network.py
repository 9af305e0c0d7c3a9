"""Small neural networks of the reward, whose hidden layers the actions share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fnpg_cli.nuisance.sample import Inputs, Sample, Step, Training
from fnpg_cli.policies.terms import Network, sigmoid, softmax

ROWS_PER_STEP = 100_000  # a step is one pass, or this much of one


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

    def __init__(self, sizes: Sequence[int], flat: np.ndarray | None = None) -> None:
        shapes = list(pairwise(sizes))
        ends = np.cumsum([rows * columns for rows, columns in shapes] + list(sizes[1:]) + [2])
        self.sizes, self.flat = sizes, np.zeros(ends[-1], np.float32) if flat is None else flat.copy()
        pieces = np.split(self.flat, ends[:-1])
        self.slopes = [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=False)]
        self.biases, self.span = pieces[len(shapes) : -1], pieces[-1]
        self.all_slopes = self.flat[: ends[len(shapes) - 1]]

    def __reduce__(self) -> tuple[type, tuple[Sequence[int], np.ndarray]]:
        return _Weights, (self.sizes, self.flat)  # pickled views would come back as copies

    def frozen(self, binary: bool, competing: bool) -> Network:
        slopes, biases = ([layer.copy() for layer in layers] for layers in (self.slopes, self.biases))
        if competing:
            return Network(tuple(slopes), tuple(biases), False, self.span.copy())
        slopes[-1], biases[-1] = slopes[-1][:, :-1] + slopes[-1][:, -1:], biases[-1][:-1] + biases[-1][-1]
        return Network(tuple(slopes), tuple(biases), binary)


class Learner:
    """Adam on minibatches. The model is a running average of the weights, which needs no schedule to end well.

    Penalties suit a log of so many `rows`, which may be met a partition at a time.
    """

    def __init__(self, inputs: Inputs, train: Sample, rows: int, seed: int, shape: Shape) -> None:
        self.shape, self.binary, self.rng, self.updates = shape, train.binary, np.random.default_rng(seed), 0
        sizes = [inputs.dense.shape[1], *shape.hidden, inputs.actions + (not shape.competing)]
        self.theta, self.average = _Weights(sizes), _Weights(sizes)
        self.first, self.second = np.zeros((2, len(self.theta.flat)), np.float32)
        _initialize(self.theta, train, shape, self.rng)
        spread = float(np.sqrt(train.mean * (1 - train.mean)) if train.binary else train.target.std())
        self.lasso, self.ridge = np.float32(shape.lasso * spread / np.sqrt(rows)), np.float32(3 * spread**2 / rows)
        self.batch = int(np.clip(rows // 32, 32, 512))
        self.per_pass = max(rows // self.batch, 1)

    def model(self) -> Network:
        return self.average.frozen(self.binary, self.shape.competing)

    def one_pass(self, inputs: Inputs, train: Sample) -> Iterator[None]:
        """Pauses after each update."""
        target, weight = train.target.astype(np.float32), (train.weight / self.batch).astype(np.float32)
        order, gradient = self.rng.permutation(len(train)), _Weights(self.theta.sizes)
        for start in range(0, max(len(train) - self.batch, 0) + 1, self.batch):
            chosen = order[start : start + self.batch]
            batch = Sample(train.rows[chosen], train.action[chosen], target[chosen], weight[chosen], train.binary)
            _backpropagate(self.theta, gradient, inputs.dense.take(batch.rows, axis=0), batch, self.shape.competing)
            self._update(gradient)
            yield

    def _update(self, gradient: _Weights) -> None:
        self.updates += 1
        theta, update = self.theta, self.updates
        gradient.all_slopes += self.ridge * theta.all_slopes
        if update <= self.shape.warm_up:
            gradient.span[:] = 0
        else:
            entry = theta.slopes[0]
            gradient.slopes[0] += entry * (self.lasso / np.sqrt(np.einsum("ij,ij->i", entry, entry) + 1e-6))[:, None]
        self.first += 0.1 * (gradient.flat - self.first)
        self.second += 0.01 * (gradient.flat**2 + 1e-20 - self.second)
        rate = self.shape.rate * (1 - 0.99**update) ** 0.5 / (1 - 0.9**update) / (1 + update / 2000) ** 0.5
        theta.flat -= rate * self.first / (np.sqrt(self.second) + 1e-7)
        if self.shape.competing:
            np.clip(theta.span, 1e-3, 1 - 1e-3, out=theta.span)
        self.average.flat += max(0.5 / self.per_pass, 6 / (update + 5)) * (theta.flat - self.average.flat)
        if update % 16 == 0:  # dying weights would turn subnormal, and slow every product down
            for values in (theta.flat, self.first, self.average.flat):
                values[np.abs(values) < 1e-12] = 0


def network(inputs: Inputs, train: Sample, checks: Sequence[Sample], seed: int, shape: Shape) -> Training:
    learner = Learner(inputs, train, max(len(train), 1), seed, shape)
    while True:
        for _ in learner.one_pass(inputs, train):
            if learner.updates % min(learner.per_pass, ROWS_PER_STEP // learner.batch) == 0:
                model = learner.model()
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
