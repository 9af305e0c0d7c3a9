"""Small neural networks of the reward, whose hidden layers the actions share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from fnpg_cli.core.arrays import softmax
from fnpg_cli.models.terms import Network, gate
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.rewards import Examples, Family
from fnpg_cli.nuisance.trainers.training import Training, TrainingStep

ROWS_PER_STEP = 100_000  # a step is one pass, or this much of one
_RIDGE = 3  # the prior precision of each slope, against one row's noise
_BATCHES_PER_PASS, _BATCH_ROWS = 32, (32, 512)  # a small log needs many updates, a large one efficient products
_MOMENTUM, _SQUARES_MOMENTUM = 0.9, 0.99  # Adam's betas; the second is below the usual, as training is short
_DECAY_UPDATES = 2000  # the rate falls as the root of the updates, once there have been about this many
_AVERAGED_PASSES = 2  # the running average remembers about so many passes,
_EARLY_AVERAGING = 6  # and early on, the last sixth of the updates
_FLUSH_EVERY, _NEGLIGIBLE = 16, 1e-12  # dying weights would turn subnormal, and slow every product down
_FIRST_OUTPUT_SCALE, _FIRST_BIAS_SPREAD = 0.5, 0.3  # start near the mean, with hidden units that bend in other places
_FIRST_SPAN, _SPAN_MARGIN = (0.02, 0.98), 1e-3  # away from 0 and 1, where the log loss is infinite
_LEAST_LAYERS, _MOST_RATE = 2, 0.01  # where rows are many


@dataclass(frozen=True, kw_only=True)
class NetworkSettings:
    hidden: tuple[int, ...]
    rate: float
    lasso: float  # group penalty on each input, in standard errors of a gradient
    warm_up: int  # updates before the lasso starts and the span may move; else contexts and actions die young
    competing: bool  # see Network.span; for yes/no rewards only

    def for_many_rows(self, family: Family) -> "NetworkSettings":
        """They want a calmer network, and bear a deeper one. A yes/no reward has a deep one already, which competes."""
        more = () if family.bounded else self.hidden[-1:] * (_LEAST_LAYERS - len(self.hidden))
        return replace(self, hidden=self.hidden + more, rate=min(self.rate, _MOST_RATE))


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

    def frozen(self, family: Family, competing: bool) -> Network:
        slopes, biases = ([layer.copy() for layer in layers] for layers in (self.slopes, self.biases))
        if competing:
            return Network(tuple(slopes), tuple(biases), False, self.span.copy())
        slopes[-1], biases[-1] = slopes[-1][:, :-1] + slopes[-1][:, -1:], biases[-1][:-1] + biases[-1][-1]
        return Network(tuple(slopes), tuple(biases), family.logistic)


class NetworkTrainer:
    """Adam on minibatches. The model is a running average of the weights, which needs no schedule to end well.

    Penalties suit a log of so many `rows`, which may be met a partition at a time.
    """

    def __init__(self, contexts: Contexts, train: Examples, rows: int, seed: int, settings: NetworkSettings) -> None:
        self.settings, self.family, self.rng, self.updates = settings, train.family, np.random.default_rng(seed), 0
        sizes = [contexts.dense.shape[1], *settings.hidden, contexts.actions + (not settings.competing)]
        self.theta, self.average = _Weights(sizes), _Weights(sizes)
        self.first, self.second = np.zeros((2, len(self.theta.flat)), np.float32)
        _initialize(self.theta, train, settings, self.rng)
        spread = train.family.spread(train.target, train.mean)
        self.lasso = np.float32(settings.lasso * spread / np.sqrt(rows))
        self.ridge = np.float32(_RIDGE * spread**2 / rows)
        self.batch = int(np.clip(rows // _BATCHES_PER_PASS, *_BATCH_ROWS)) * (1 + (rows > 2 * ROWS_PER_STEP))
        self.per_pass = max(rows // self.batch, 1)

    def model(self) -> Network:
        return self.average.frozen(self.family, self.settings.competing)

    def one_pass(self, contexts: Contexts, train: Examples) -> Iterator[None]:
        """Pauses after each update."""
        target, weight = train.target.astype(np.float32), (train.weight / self.batch).astype(np.float32)
        order, gradient = self.rng.permutation(len(train)), _Weights(self.theta.sizes)
        for start in range(0, max(len(train) - self.batch, 0) + 1, self.batch):
            chosen = order[start : start + self.batch]
            batch = Examples(train.rows[chosen], train.action[chosen], target[chosen], weight[chosen], train.family)
            _backpropagate(
                self.theta, gradient, contexts.dense.take(batch.rows, axis=0), batch, self.settings.competing
            )
            self._update(gradient)
            yield

    def _update(self, gradient: _Weights) -> None:
        self.updates += 1
        theta, update = self.theta, self.updates
        gradient.all_slopes += self.ridge * theta.all_slopes
        if update <= self.settings.warm_up:
            gradient.span[:] = 0
        else:
            entry = theta.slopes[0]
            gradient.slopes[0] += entry * (self.lasso / np.sqrt(np.einsum("ij,ij->i", entry, entry) + 1e-6))[:, None]
        self.first += (1 - _MOMENTUM) * (gradient.flat - self.first)
        self.second += (1 - _SQUARES_MOMENTUM) * (gradient.flat**2 + 1e-20 - self.second)
        rate = self.settings.rate * (1 - _SQUARES_MOMENTUM**update) ** 0.5 / (1 - _MOMENTUM**update)
        rate /= (1 + update / _DECAY_UPDATES) ** 0.5
        theta.flat -= rate * self.first / (np.sqrt(self.second) + 1e-7)
        if self.settings.competing:
            np.clip(theta.span, _SPAN_MARGIN, 1 - _SPAN_MARGIN, out=theta.span)
        share = max(1 / (_AVERAGED_PASSES * self.per_pass), _EARLY_AVERAGING / (update + _EARLY_AVERAGING - 1))
        self.average.flat += share * (theta.flat - self.average.flat)
        if update % _FLUSH_EVERY == 0:
            for values in (theta.flat, self.first, self.average.flat):
                values[np.abs(values) < _NEGLIGIBLE] = 0


def train_network(
    contexts: Contexts, train: Examples, checks: Sequence[Examples], seed: int, settings: NetworkSettings
) -> Training:
    trainer = NetworkTrainer(contexts, train, max(len(train), 1), seed, settings)
    while True:
        for _ in trainer.one_pass(contexts, train):
            if trainer.updates % min(trainer.per_pass, ROWS_PER_STEP // trainer.batch) == 0:
                model = trainer.model()
                losses = [check.loss(model(contexts.x, contexts.dense.take(check.rows, axis=0))) for check in checks]
                yield TrainingStep(losses, _constant(model))


def _constant(model: Network) -> Callable[[], Network]:
    return lambda: model


def _initialize(theta: _Weights, train: Examples, settings: NetworkSettings, rng: np.random.Generator) -> None:
    for layer in theta.slopes:
        layer[:] = rng.normal(size=layer.shape) / np.sqrt(max(len(layer), 1))
    theta.slopes[-1] *= 0 if settings.competing else _FIRST_OUTPUT_SCALE
    theta.biases[0][:] = _FIRST_BIAS_SPREAD * rng.normal(size=len(theta.biases[0]))
    if settings.competing:
        theta.span[:] = _FIRST_SPAN
    else:
        theta.biases[-1][-1] = train.family.link(train.mean)


def _bent(z: np.ndarray) -> np.ndarray:
    """Turns z into tanh z, and returns the derivative."""
    slope: np.ndarray = np.square(np.tanh(z, out=z))
    return np.subtract(1, slope, out=slope)


def _gated(z: np.ndarray) -> np.ndarray:
    """Turns z into h = z gate(z), and returns the derivative, gate + 2 h (1 - gate)."""
    z *= (opened := gate(z))
    slope: np.ndarray = 1 - opened
    slope *= z
    opened += slope
    opened += slope
    return opened


def _backpropagate(theta: _Weights, gradient: _Weights, dense: np.ndarray, batch: Examples, competing: bool) -> None:
    """Fill `gradient` with that of the batch's weighted deviance: log loss for a yes/no target, else squared."""
    layers, derivatives = [dense], []
    for slopes, bias in zip(theta.slopes[:-1], theta.biases, strict=False):
        hidden = layers[-1] @ slopes
        hidden += bias
        derivatives.append(_gated(hidden) if competing else _bent(hidden))
        layers.append(hidden)
    out, logged = layers[-1] @ theta.slopes[-1] + theta.biases[-1], (np.arange(len(dense)), batch.action)
    if competing:
        share, (low, high) = softmax(out), theta.span
        at_logged = share[logged]
        mean = low + (high - low) * at_logged
        error = batch.weight * (mean - batch.target) / (mean * (1 - mean))
        gradient.span[:] = error @ (1 - at_logged), error @ at_logged
        pull = error * (high - low) * at_logged
        delta = share * -pull[:, None]
        delta[logged] += pull
    else:
        at_logged, delta = out[logged] + out[:, -1], np.zeros_like(out)
        delta[logged] = delta[:, -1] = batch.weight * (batch.family.mean(at_logged) - batch.target)
    ones = np.ones(len(dense), np.float32)
    for layer in reversed(range(len(layers))):
        np.matmul(layers[layer].T, delta, out=gradient.slopes[layer])
        np.matmul(ones, delta, out=gradient.biases[layer])
        if layer:
            delta = delta @ theta.slopes[layer].T
            delta *= derivatives[layer - 1]
