"""Stacking the parts, with one weight for a part's level and another for its contrasts between actions.

Only contrasts decide. With a single weight, a good level would smuggle in noisy ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from fnpg_cli.nuisance.noise import Noise
from fnpg_cli.nuisance.sample import Sample
from fnpg_cli.policies.terms import Outputs, Sum, Term

_PRIOR_STRENGTH = 6.0  # the precision of each weight's prior
_LINEAR_PRIOR, _OTHER_PRIOR = 0.3, 0.1  # contrast weights that a log too small to say otherwise gets
_ENTRY_FEE = 2.5  # the squared t that a column needs to stay; linear contrasts are cheap and stay free


@dataclass(frozen=True)
class Stack:
    shares: np.ndarray  # (actions,) of the log; a part's level is its mean under these
    level: np.ndarray  # (parts,)
    contrast: np.ndarray  # (parts,)
    bias: np.ndarray  # (actions,)

    def weighted(self, part: int, predicted: np.ndarray) -> np.ndarray:
        level = predicted @ self.shares[:, None] if predicted.shape[1] > 1 else predicted
        return self.contrast[part] * predicted + (self.level[part] - self.contrast[part]) * level

    def combined(self, predictions: np.ndarray) -> np.ndarray:
        """(parts, rows, actions) to (rows, actions)."""
        return self.bias + np.sum([self.weighted(*part) for part in enumerate(predictions)], axis=0)


@dataclass(frozen=True)
class RewardModel:
    stack: Stack
    names: tuple[str, ...]
    bags: tuple[tuple[Term, ...], ...]  # each part's models, which are averaged

    def __call__(self, x: np.ndarray, dense: np.ndarray, outputs: Outputs | None = None) -> np.ndarray:
        out, outputs = np.tile(self.stack.bias, (len(x), 1)), outputs or Outputs(x, dense)
        for part in np.flatnonzero(self.stack.level + self.stack.contrast).tolist():
            out += self.stack.weighted(part, np.mean([outputs(term) for term in self.bags[part]], axis=0))
        return out

    def blended(self, refits: dict[int, Term]) -> Sum:
        """`contrasts`, where each part is half its bag and half one model that was trained on all the rows.

        A bag that was cut to one member, to keep prediction quick, gives way altogether.
        """
        total = Sum(self.stack.bias)
        for part, refit in refits.items():
            bag = self.bags[part] if len(self.bags[part]) > 1 else ()
            shares = (0.5, *[0.5 / len(bag)] * len(bag)) if bag else (1.0,)
            total += Sum(0 * total.bias, shares, (refit, *bag)) * float(self.stack.contrast[part])
        return total

    def contrasts(self, members: slice) -> Sum:
        """The same up to a constant for each row, which is all that a policy needs; from some of each bag's members."""
        total = Sum(self.stack.bias)
        for weight, bag in zip(self.stack.contrast, self.bags, strict=True):
            if weight:
                total += Sum(0 * total.bias, (float(weight) / len(bag[members]),) * len(bag[members]), bag[members])
        return total


def fit_stack(predictions: np.ndarray, sample: Sample, linear: np.ndarray, log_rows: int) -> Stack:
    """Non-negative least squares on out-of-fold (parts, rows, actions) predictions.

    The last part is the baseline, which has no contrasts; `linear` marks the linear ones among the others.
    """
    parts, rows, actions = predictions.shape
    shares = ((np.bincount(sample.action, minlength=actions) + 1e-9) / (rows + 1e-9 * actions)).astype(np.float32)
    if rows < 2:
        return Stack(shares, *(np.zeros(size, np.float32) for size in (parts, parts, actions)))
    levels = predictions @ shares
    contrasts = predictions[:-1, np.arange(rows), sample.action] - levels[:-1]
    columns = np.vstack([levels, contrasts, sample.target]).astype(np.float64)
    weight = sample.weight * Noise.of(levels[-1], sample.target).precision(levels[-1])
    centred = (columns - _means(columns, sample.action, weight)[:, sample.action]) * np.sqrt(weight)
    prior = np.append(np.zeros(parts), np.where(linear, _LINEAR_PRIOR, _OTHER_PRIOR))
    # Every part that stays must be run on the whole log, so on a large one it has to earn more. A level only trims
    # the scores' noise, and has to trim a share of it.
    fee = _ENTRY_FEE * float(np.clip(log_rows / 100_000, 1, 10))
    fees = np.append(np.full(parts, max(fee, 0.002 * rows)), fee * ~linear)
    weights = _sparse_nnls(centred @ centred.T, rows, prior, fees)
    residual = columns[-1] - weights @ columns[:-1]
    bias = _shrunk_means(residual, sample.action, weight, actions)
    level, contrast = weights[:parts], np.append(weights[parts:], 0)
    return Stack(shares, *(values.astype(np.float32) for values in (level, contrast, bias)))


def _means(columns: np.ndarray, cell: np.ndarray, weight: np.ndarray, cells: int = 0) -> np.ndarray:
    mass = np.maximum(np.bincount(cell, weight, cells), 1e-300)
    return np.array([np.bincount(cell, weight * column, cells) / mass for column in columns])


def _sparse_nnls(gram: np.ndarray, rows: int, prior: np.ndarray, fee: np.ndarray) -> np.ndarray:
    """From the Gram matrix of the columns and, last, the target. Drops the columns that do not earn their fee."""

    def solve(kept: Sequence[int], noise: float) -> tuple[np.ndarray, float]:
        ridge = _PRIOR_STRENGTH * noise + 1e-9 * (np.trace(gram) + 1)
        weights, moment = np.zeros(len(prior)), gram[:-1, -1] + ridge * prior
        if len(kept):
            root = np.linalg.cholesky(gram[np.ix_(kept, kept)] + ridge * np.eye(len(kept)))
            weights[kept] = nnls(root.T, np.linalg.solve(root, moment[kept]), maxiter=1000)[0]
        return weights, float(gram[-1, -1] - weights @ moment + noise * fee @ (weights > 0))

    varying = np.flatnonzero(np.diag(gram)[:-1] > 1e-12 * rows).tolist()
    noise = max(solve(varying, 0)[1], 0) / rows
    weights, loss = solve(varying, noise)
    while kept := np.flatnonzero(weights).tolist():
        fewer, fewer_loss = min((solve([c for c in kept if c != out], noise) for out in kept), key=lambda fit: fit[1])
        if fewer_loss >= loss:
            break
        weights, loss = fewer, fewer_loss
    return weights


def _shrunk_means(residual: np.ndarray, action: np.ndarray, weight: np.ndarray, actions: int) -> np.ndarray:
    """Each action's mean residual, shrunk to the overall one by empirical Bayes, so that luck on few rows fades."""
    overall = weight @ residual / weight.sum()
    mass, gap = np.bincount(action, weight, actions), _means(residual[None] - overall, action, weight, actions)[0]
    noise = weight @ (residual - overall) ** 2 / len(residual)
    between = max(mass @ gap**2 - (np.count_nonzero(mass) - 1) * noise, 0) / mass.sum()
    return overall + gap * between * mass / np.maximum(between * mass + noise, 1e-300)
