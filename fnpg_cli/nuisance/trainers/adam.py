"""A network's weights, and how they follow their gradients."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

_MOMENTUM, _SQUARES_MOMENTUM = 0.9, 0.99  # Adam's betas; the second is below the usual, as training is short
_DECAY_UPDATES = 500  # the rate falls as the root of the updates, once there have been about this many
_EARLY_AVERAGING = 6  # early on, the average remembers the last sixth of the updates
_FLUSH_EVERY, _NEGLIGIBLE = 16, 1e-12  # dying weights would turn subnormal, and slow every product down
_NOTE_EVERY, _NOTED_MOMENTUM, _ROTATE_EVERY = 4, 0.9, 40  # the axes change slowly, and finding them is dear


class Weights:
    """Every parameter as a view of one flat array, so that they can all be updated in a few operations."""

    def __init__(self, sizes: Sequence[int], warp: tuple[int, ...], flat: np.ndarray | None = None) -> None:
        shapes = [*((inputs + 1, outputs) for inputs, outputs in pairwise(sizes)), warp, (2,)]
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
        self.sizes, self.flat = sizes, np.zeros(ends[-1], np.float32) if flat is None else flat.copy()
        *self.layers, self.warp, self.span = map(np.reshape, np.split(self.flat, ends[:-1]), shapes)
        self.slopes, self.biases = [layer[:-1] for layer in self.layers], [layer[-1] for layer in self.layers]

    def like(self) -> "Weights":
        """Zeros."""
        return Weights(self.sizes, self.warp.shape)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Weights, (self.sizes, self.warp.shape, self.flat)  # pickled views would come back as copies


class Adam:
    """The model is a running average of the weights, over about so many updates, which needs no schedule to end well.

    When `rotating`, each layer's steps are scaled along the principal axes of its outputs' gradients, and not unit by
    unit (one-sided SOAP: Vyas and others, 2024). That fits a smooth function in far fewer passes.
    """

    def __init__(self, theta: Weights, rate: float, memory: int, rotating: bool) -> None:
        self.theta, self.average, self.updates = theta, theta.like(), 0
        self._rate, self._memory = rate, memory
        self._first, self._second, self._step = theta.like(), theta.like(), theta.like()
        widths = theta.sizes[1:] if rotating else []
        self._axes = [np.eye(width, dtype=np.float32) for width in widths]
        self._covariances = [np.zeros((width, width), np.float32) for width in widths]

    def update(self, gradient: Weights) -> None:
        """Overwrites the gradient."""
        first, second, step = self._first.flat, self._second.flat, self._step.flat
        if self.updates % _NOTE_EVERY == 0:
            self._note(gradient)
        self.updates += 1
        for layer, axes in zip(gradient.layers, self._axes, strict=False):
            layer[:] = layer @ axes
        first += (1 - _MOMENTUM) * (gradient.flat - first)
        second += (1 - _SQUARES_MOMENTUM) * (gradient.flat**2 + 1e-20 - second)
        np.divide(first, np.sqrt(second) + 1e-7, out=step)
        for layer, axes in zip(self._step.layers, self._axes, strict=False):
            layer[:] = layer @ axes.T
        rate = self._rate * (1 - _SQUARES_MOMENTUM**self.updates) ** 0.5 / (1 - _MOMENTUM**self.updates)
        self.theta.flat -= rate / (1 + self.updates / _DECAY_UPDATES) ** 0.5 * step
        share = max(1 / self._memory, _EARLY_AVERAGING / (self.updates + _EARLY_AVERAGING - 1))
        self.average.flat += share * (self.theta.flat - self.average.flat)
        if self.updates % _FLUSH_EVERY == 0:
            for values in (self.theta.flat, first, self.average.flat):
                values[np.abs(values) < _NEGLIGIBLE] = 0

    def forget_warps(self, places: np.ndarray) -> None:
        for weights in (self.theta, self.average, self._first):
            weights.warp[places] = 0

    def _note(self, gradient: Weights) -> None:
        """Adam's moments are kept along the axes, so they turn with them."""
        for place, (covariance, layer) in enumerate(zip(self._covariances, gradient.layers, strict=False)):
            covariance += (1 - _NOTED_MOMENTUM) * (layer.T @ layer - covariance)
            if self.updates % _ROTATE_EVERY == 0 or self.updates < _ROTATE_EVERY / 3:
                axes = np.linalg.eigh(covariance)[1]
                turn, self._axes[place] = self._axes[place].T @ axes, axes
                self._first.layers[place][:] = self._first.layers[place] @ turn
                self._second.layers[place][:] = self._second.layers[place] @ turn**2
