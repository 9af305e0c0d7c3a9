"""Small neural networks of the reward, whose hidden layers the actions share.

Each number first passes through a warp that is learned with the rest, so that a network can have sharp thresholds as
trees do, and stay smooth elsewhere.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fnpg_cli.core.arrays import einsum, softmax
from fnpg_cli.models.curves import Warp
from fnpg_cli.models.terms import Network, gate
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.rewards import Examples, Family
from fnpg_cli.nuisance.trainers.adam import Adam, Weights
from fnpg_cli.nuisance.trainers.ramps import Ramps
from fnpg_cli.nuisance.trainers.training import Training, checked

ROWS_PER_STEP = 200_000  # a step is one pass, or this much of one
_BATCH_ROWS = 32, 512  # a small log needs many updates, a large one efficient products
_AVERAGED_PASSES = 2  # the running average of the weights remembers about so many
_FIRST_SCALE, _FIRST_BIAS_SPREAD = 0.5, 0.3  # start nearly straight, with hidden units that bend in other places
_FIRST_SPAN, _SPAN_MARGIN = (0.02, 0.98), 1e-3  # away from 0 and 1, where the log loss is infinite
_KNOT_ROWS, _CHOOSE_EVERY = 2000, 24  # updates, between choices of the inputs to warp
_MODEST_ROWS, _MOST_GROWTH = 20_000, 50
_JITTER_ROWS = 5000  # beyond these the jitter shrinks, as a kernel's bandwidth would


@dataclass(frozen=True, kw_only=True)
class NetworkSettings:
    hidden: tuple[int, ...]
    batches: int  # in a pass
    rate: float
    ridge: float  # the prior precision of each slope, against one row's noise
    lasso: float  # group penalty on each input, in standard errors of a gradient
    warp_ridge: float
    warp_lasso: float
    warm_up: int  # updates before the lasso starts and the span may move; else features and actions die young
    jitter: float = 0.0  # the spread of the noise that is added to each number in training
    competing: bool = False  # see Network.span; for yes/no rewards only

    def for_rows(self, rows: int) -> "NetworkSettings":
        """Many rows bear a wider network, and want a calmer one that gives weak features longer to show."""
        growth = float(np.clip(rows / _MODEST_ROWS, 1, _MOST_GROWTH)) ** 0.25
        hidden = tuple(max(width, 8 * round(4 * growth**0.45)) for width in self.hidden)
        return replace(self, hidden=hidden, rate=self.rate / growth, warm_up=round(self.warm_up * growth**2))


class NetworkTrainer:
    """Adam on minibatches. Penalties suit a log of so many `rows`, which may be met a partition at a time.

    Unless the actions compete, a last output is a level that they all share.
    """

    def __init__(self, contexts: Contexts, train: Examples, rows: int, seed: int, settings: NetworkSettings) -> None:
        self.settings, self.family, self.rng = settings, train.family, np.random.default_rng(seed)
        self.ramps = Ramps(contexts.dense[train.rows[:: len(train) // _KNOT_ROWS + 1]])
        sizes = [contexts.dense.shape[1], *settings.hidden, contexts.actions + (not settings.competing)]
        self.batch = int(np.clip(rows // settings.batches, *_BATCH_ROWS)) * (1 + (rows > ROWS_PER_STEP))
        self.per_pass = max(rows // self.batch, 1)
        theta = Weights(sizes, self.ramps.unit.slopes.shape)
        _initialize(theta, train, settings, self.rng)
        self.adam = Adam(theta, settings.rate, _AVERAGED_PASSES * self.per_pass, rotating=not settings.competing)
        spread, self.ridge = train.family.spread(train.target, train.mean), theta.like()
        self.lasso = np.float32(spread / np.sqrt(rows))
        for layer in self.ridge.slopes:
            layer[:] = settings.ridge * spread**2 / rows
        self.ridge.warp[:] = settings.warp_ridge * spread**2 / rows
        self.jitter = settings.jitter * min(_JITTER_ROWS / rows, 1) ** 0.25

    def model(self) -> Network:
        return _frozen(self.adam.average, self.ramps, self.family, self.settings.competing)

    def one_pass(self, contexts: Contexts, train: Examples) -> Iterator[None]:
        """Pauses after each update."""
        target, weight = train.target.astype(np.float32), (train.weight / self.batch).astype(np.float32)
        order, theta, gradient = self.rng.permutation(len(train)), self.adam.theta, self.adam.theta.like()
        jitter = np.zeros((2 * self.batch, contexts.dense.shape[1] if self.jitter else 0), np.float32)
        if self.jitter:
            jitter[:, self.ramps.numbers] = self.rng.normal(0, self.jitter, (len(jitter), len(self.ramps.numbers)))
        for start in range(0, max(len(train) - self.batch, 0) + 1, self.batch):
            chosen = order[start : start + self.batch]
            batch = Examples(train.rows[chosen], train.action[chosen], target[chosen], weight[chosen], train.family)
            dense = contexts.dense.take(batch.rows, axis=0)
            ramps = self.ramps(dense)
            if self.jitter:
                dense += jitter[self.adam.updates % self.batch :][: len(dense)]
            _backpropagate(theta, gradient, dense, (self.ramps.unit, ramps), batch, self.settings.competing)
            self._penalize(theta, gradient)
            self.adam.update(gradient)
            if self.adam.updates % _CHOOSE_EVERY == 0:
                self.adam.forget_warps(self.ramps.follow(self.adam.average))
            if self.settings.competing:
                np.clip(theta.span, _SPAN_MARGIN, 1 - _SPAN_MARGIN, out=theta.span)
            yield

    def _penalize(self, theta: Weights, gradient: Weights) -> None:
        gradient.flat += self.ridge.flat * theta.flat
        gradient.warp += self.settings.warp_lasso * self.lasso * _directions(theta.warp)
        if self.adam.updates < self.settings.warm_up:
            gradient.span[:] = 0
        else:
            gradient.slopes[0] += self.settings.lasso * self.lasso * _directions(theta.slopes[0])


def _directions(weights: np.ndarray) -> np.ndarray:
    """The gradient of the rows' lengths."""
    return np.asarray(weights / np.sqrt(einsum("ij,ij->i", weights, weights) + 1e-5)[:, None])


def train_network(
    contexts: Contexts, train: Examples, checks: Sequence[Examples], seed: int, settings: NetworkSettings
) -> Training:
    trainer = NetworkTrainer(contexts, train, max(len(train), 1), seed, settings)
    while True:
        for _ in trainer.one_pass(contexts, train):
            if trainer.adam.updates % min(trainer.per_pass, ROWS_PER_STEP // trainer.batch) == 0:
                yield checked(trainer.model(), contexts, checks)


def _initialize(theta: Weights, train: Examples, settings: NetworkSettings, rng: np.random.Generator) -> None:
    """No action starts ahead of another."""
    for layer in theta.slopes:
        layer[:] = rng.normal(size=layer.shape) / np.sqrt(max(len(layer), 1))
    theta.biases[0][:] = _FIRST_BIAS_SPREAD * rng.normal(size=len(theta.biases[0]))
    if settings.competing:
        theta.slopes[-1][:], theta.span[:] = 0, _FIRST_SPAN
    else:
        theta.slopes[0] *= _FIRST_SCALE
        theta.slopes[-1] *= _FIRST_SCALE
        theta.slopes[-1][:, :-1], theta.biases[-1][-1] = 0, train.family.link(train.mean)


def _frozen(theta: Weights, ramps: Ramps, family: Family, competing: bool) -> Network:
    slopes, biases = ([layer.copy() for layer in layers] for layers in (theta.slopes, theta.biases))
    if competing:
        return ramps.warped(Network(tuple(slopes), tuple(biases), False, theta.span.copy()), theta.warp)
    slopes[-1], biases[-1] = slopes[-1][:, :-1] + slopes[-1][:, -1:], biases[-1][:-1] + biases[-1][-1]
    return ramps.warped(Network(tuple(slopes), tuple(biases), family.logistic), theta.warp)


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


def _backpropagate(
    theta: Weights,
    gradient: Weights,
    dense: np.ndarray,
    basis: tuple[Warp, np.ndarray],
    batch: Examples,
    competing: bool,
) -> None:
    """Fill `gradient` with that of the batch's weighted deviance: log loss for a yes/no target, else squared.

    `dense` is warped in place.
    """
    (unit, ramps), layers, derivatives = basis, [dense], []
    dense.T[unit.columns] += ((theta.warp * unit.slopes)[:, None] @ ramps)[:, 0]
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
    pulls = theta.slopes[0][unit.columns] @ delta.T
    np.multiply((ramps @ pulls[:, :, None])[:, :, 0], unit.slopes, out=gradient.warp)
