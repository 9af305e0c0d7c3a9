"""The basis in which a network learns to warp its inputs."""

from dataclasses import replace

import numpy as np

from fnpg_cli.models.curves import Warp
from fnpg_cli.models.terms import Network
from fnpg_cli.nuisance.trainers.adam import Weights

_PIECES = 12
_WARPED = 10  # inputs at a time: those that the network leans on most. More would take most of its time.
_LEAD = 1.5  # that an input needs over a warped one to take its place
_HEIGHT = 3.0  # of a ramp, so that the warp learns faster than the layers do
_LEAST_WARP = 0.03  # standard deviations of its column; less is not worth applying


class Ramps:
    """For each piece of each warped column, a ramp from its one end to the other, less its mean."""

    def __init__(self, sample: np.ndarray) -> None:
        ordered = np.sort(sample.T, axis=1)
        new = np.diff(ordered, axis=1) > 0
        self.numbers = np.flatnonzero(new.sum(axis=1) > 1)  # the columns with more than two values
        self._knots, self._means = (np.zeros((len(self.numbers), _PIECES + more), np.float32) for more in (1, 0))
        for knots, means, values, steps in zip(
            self._knots, self._means, ordered[self.numbers], new[self.numbers], strict=True
        ):
            # Half by rows and half by distinct values, so that a column of mostly zeros has knots among the others.
            shares = np.cumsum(np.append(0, steps / steps.sum() + 1 / len(steps)))
            knots[:] = values.take(shares.searchsorted(np.linspace(0, 2, _PIECES + 1)), mode="clip")
            means[:] = values.clip(knots[:-1, None], knots[1:, None]).mean(axis=1)
        self._choose(np.arange(len(self.numbers))[:_WARPED])

    def __call__(self, dense: np.ndarray) -> np.ndarray:
        """(columns, pieces, rows), before the slopes of `unit`."""
        found = self.unit.pieces(dense)
        found -= self._means[self._chosen, :, None]
        return found

    def follow(self, theta: Weights) -> np.ndarray:
        """Lets inputs that have come to matter replace ones that do not, and returns the places that changed."""
        strength, chosen = np.linalg.norm(theta.slopes[0][self.numbers], axis=1), self._chosen.copy()
        strength[chosen] *= _LEAD + np.linalg.norm(theta.warp, axis=1)
        best = np.argsort(-strength, kind="stable")[:_WARPED]
        if len(places := np.flatnonzero(~np.isin(chosen, best))):
            chosen[places] = np.setdiff1d(best, chosen)
            self._choose(chosen)
        return places

    def warped(self, network: Network, weights: np.ndarray) -> Network:
        kept = np.flatnonzero(_HEIGHT * np.abs(weights * np.sign(self.unit.slopes)).sum(axis=1) > _LEAST_WARP)
        warp = Warp(self.unit.columns[kept], self.unit.knots[kept], (weights * self.unit.slopes)[kept])
        shifts = (warp.slopes * self._means[self._chosen[kept]]).sum(axis=1)
        bias = network.biases[0] - shifts @ network.slopes[0][warp.columns]
        return replace(network, biases=(bias, *network.biases[1:]), warp=warp if len(kept) else None)

    def _choose(self, chosen: np.ndarray) -> None:
        widths = np.diff(self._knots[chosen], axis=1)
        slopes = np.divide(_HEIGHT, widths, out=0 * widths, where=widths > 1e-3)
        self._chosen, self.unit = chosen, Warp(self.numbers[chosen], self._knots[chosen], slopes)
