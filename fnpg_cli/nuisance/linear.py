"""A hierarchical linear or logistic model whose penalties are learned from the rows.

Each action's coefficients are shared ones plus its own. Every feature has one prior variance for the shared
coefficient and one for the actions' own, set by maximizing the evidence (MacKay's updates). So a feature that
does not change which action is best drops out of the contrasts, and no rows are spent on tuning.
Products of two features join the model when the residuals clearly call for them.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtrc

from fnpg_cli.nuisance.folds import thinned
from fnpg_cli.nuisance.sample import Inputs, Sample, Step, Training
from fnpg_cli.policies.terms import Linear, bent, products, sigmoid

_NEWTON_STEPS, _EVIDENCE_STEPS = 4, 3
_POOLING = 1.0  # degrees of freedom that pull each feature's variance towards the common one
_SOLVE_COST = 60_000_000  # actions * columns**3; a wider design is screened down to this
_PAIR_ROUNDS, _PAIRS_PER_ROUND = 2, 12
_FALSE_PAIRS = 0.3  # expected in each round when there is nothing to find
_SEARCH_ROWS = 60_000  # that choose the columns and products
_BLOCK = 4096


def linear(inputs: Inputs, train: Sample, checks: Sequence[Sample], seed: int) -> Training:
    some = train.take(thinned(np.arange(len(train)), _SEARCH_ROWS, seed))
    own = _by_action(inputs, some)
    columns, pairs = _screen(inputs, own), np.zeros((0, 2), np.int64)
    model = _fit(inputs, some, columns, pairs)
    for _ in range(_PAIR_ROUNDS):
        found = _interactions(inputs, own, columns, model)
        more = np.unique(np.vstack([pairs, found]), axis=0)
        if len(more) == len(pairs):
            break
        pairs = more
        model = _fit(inputs, some, columns, pairs)
    if len(some) < len(train):
        model = _fit(inputs, train, columns, pairs)
    yield Step([0.0] * len(checks), lambda: model)


def _by_action(inputs: Inputs, sample: Sample) -> list[Sample]:
    return [sample.take(sample.action == action) for action in range(inputs.actions)]


def _interactions(inputs: Inputs, own: list[Sample], columns: np.ndarray, model: Linear) -> np.ndarray:
    """The products of two columns that explain more of the residuals than the best of so many would by chance."""
    width = len(columns) + 1
    statistic, freedom = np.zeros((2, width, width))
    for rows in filter(len, own):
        product, energy = np.zeros((2, width, width))
        noise = 1e-12  # half an average row, so that a product seen in a few rows cannot look sure
        for block, dense in _blocks(inputs, rows):
            residual = block.weight * (block.target - model(dense, dense)[:, block.action[0]])
            factors = np.column_stack([bent(dense[:, columns]), np.ones(len(dense), np.float32)])
            product += factors.T @ (factors * residual[:, None].astype(np.float32))
            factors *= factors
            energy += factors.T @ (factors * (residual**2)[:, None].astype(np.float32))
            noise += residual @ residual / len(rows) * 0.5
        statistic += product**2 / (energy + noise)
        freedom += energy / (energy + noise)
    first, second = np.triu_indices(width)
    first, second = first[:-1], second[:-1]
    statistic, freedom = statistic[first, second], np.maximum(freedom[first, second], 1)
    best = np.argsort(-(statistic - freedom) / np.sqrt(freedom), kind="stable")[:_PAIRS_PER_ROUND]
    best = best[chdtrc(freedom[best], statistic[best]) * len(first) < _FALSE_PAIRS]
    return np.append(columns, -1)[np.column_stack([first[best], second[best]])]


def _fit(inputs: Inputs, train: Sample, columns: np.ndarray, pairs: np.ndarray) -> Linear:
    own = _by_action(inputs, train)
    groups = np.unique(inputs.design.groups[columns], return_inverse=True)[1] + 1
    groups = np.concatenate([groups, groups.max(initial=0) + 1 + np.arange(len(pairs)), [0]])  # last: the intercept
    theta = np.zeros((inputs.actions, len(groups)))
    theta[:, -1] = train.linked(train.mean)
    shared_variance, own_variance = np.full((2, groups.max() + 1), 0.01)
    noise = (
        1.0 if train.binary else max(float(train.weight @ (train.target - train.mean) ** 2) / max(len(train), 1), 1e-9)
    )
    for newton in range(_NEWTON_STEPS):
        if train.binary or not newton:
            sums = [
                _normal_equations(inputs, rows, columns, pairs, start) for rows, start in zip(own, theta, strict=True)
            ]
            gram, moment = np.array([pair[0] for pair in sums]), np.array([pair[1] for pair in sums])
        for _ in range(_EVIDENCE_STEPS):
            shared_variance[0] = 100.0
            shared, contrast, shared_used, own_used = _posterior(
                gram / noise, moment / noise, 1 / shared_variance[groups], 1 / own_variance[groups]
            )
            shared_variance = _variances(groups, shared**2, shared_used)
            own_variance = _variances(groups, (contrast**2).sum(axis=0), own_used)
        theta = shared + contrast
        if not train.binary:
            explained = 2 * (theta * moment).sum() - np.einsum("ai,aij,aj->", theta, gram, theta)
            free = max(len(train) - shared_used.sum() - own_used.sum(), 1.0)
            noise = max((float(train.weight @ train.target**2) - explained) / free, 1e-4)
    width = inputs.dense.shape[1]
    slopes = np.zeros((width + len(pairs), inputs.actions), np.float32)
    slopes[np.append(columns, width + np.arange(len(pairs)))] = theta[:, :-1].T
    return Linear(slopes, theta[:, -1].astype(np.float32), train.binary, pairs if len(pairs) else None)


def _blocks(inputs: Inputs, sample: Sample) -> Iterator[tuple[Sample, np.ndarray]]:
    for start in range(0, len(sample), _BLOCK):
        block = sample.take(slice(start, start + _BLOCK))
        yield block, inputs.dense[block.rows]


def _screen(inputs: Inputs, own: list[Sample]) -> np.ndarray:
    """The columns that go with the reward most strongly within the actions, as many as can be solved for quickly."""
    width, room = inputs.dense.shape[1], max(40, int((_SOLVE_COST / inputs.actions) ** (1 / 3)))
    if width <= room:
        return np.arange(width)
    strength = np.zeros(width)
    for rows in filter(len, own):
        product, energy, mean = np.zeros(width), np.ones(width), rows.target.mean()
        for block, dense in _blocks(inputs, rows):
            product += (block.target - mean).astype(np.float32) @ dense
            energy += np.einsum("ij,ij->j", dense, dense)
        strength += product**2 / energy
    return np.sort(np.argsort(-strength, kind="stable")[:room])


def _normal_equations(
    inputs: Inputs, sample: Sample, columns: np.ndarray, pairs: np.ndarray, theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """X'WX and X'Wz of one action; for a yes/no reward, of the Newton step from `theta`."""
    gram, moment = np.zeros((len(theta), len(theta))), np.zeros(len(theta))
    for block, dense in _blocks(inputs, sample):
        design = np.ones((len(block), len(theta)))
        design[:, : len(columns)] = dense if len(columns) == dense.shape[1] else dense[:, columns]
        design[:, len(columns) : -1] = products(dense, pairs)
        weight, pull = block.weight, block.weight * block.target
        if sample.binary:
            logit = design @ theta
            mean = sigmoid(logit)
            weight = block.weight * np.maximum(mean * (1 - mean), 1e-4)
            pull = weight * logit + block.weight * (block.target - mean)
        moment += pull @ design
        design *= np.sqrt(weight)[:, None]
        gram += design.T @ design
    return gram, moment


def _posterior(
    gram: np.ndarray, moment: np.ndarray, shared_precision: np.ndarray, own_precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Posterior means of the shared (columns,) and own (actions, columns) coefficients, and the degrees of
    freedom that each column uses. The actions are eliminated one by one, so the cost is linear in their number."""
    alone = np.linalg.inv(gram + np.diag(own_precision))
    follows = np.eye(len(own_precision)) - alone * own_precision
    covariance = np.linalg.inv(np.diag(shared_precision) + own_precision[:, None] * follows.sum(axis=0))
    unshared = np.einsum("aij,aj->ai", alone, moment)
    shared = covariance @ (own_precision * unshared.sum(axis=0))
    own_variance = np.einsum("aii->ai", alone) + ((follows @ covariance) * follows).sum(axis=2)
    own_used = (1 - own_precision * own_variance).sum(axis=0)
    return shared, unshared - follows @ shared, 1 - shared_precision * np.diag(covariance), own_used


def _variances(groups: np.ndarray, energy: np.ndarray, used: np.ndarray) -> np.ndarray:
    energy, used = np.bincount(groups, energy), np.bincount(groups, np.maximum(used, 1e-9))
    alone = energy / used
    if len(alone) > 1:
        # The median ignores a few strong features, so that in a sparse world the idle ones still drop out.
        alone[1:] = (energy[1:] + _POOLING * np.median(alone[1:])) / (used[1:] + _POOLING)
    return np.clip(alone, 1e-9, 100.0)
