"""A hierarchical linear or logistic model whose penalties are learned from the rows.

Each action's coefficients are shared ones plus its own. Every feature has one prior variance for the shared
coefficient and one for the actions' own, set by maximizing the evidence (MacKay's updates). So a feature that
does not change which action is best drops out of the contrasts, and no rows are spent on tuning.
Products of two features join the model when the residuals clearly call for them.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtrc

from fnpg_cli.core.randomness import some_rows
from fnpg_cli.models.terms import Linear, products, squashed
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.rewards import Examples
from fnpg_cli.nuisance.trainers.training import Training, TrainingStep

_NEWTON_STEPS, _EVIDENCE_STEPS = 4, 3  # further steps move the coefficients by less than their noise
_FIRST_VARIANCE = 0.01  # of each coefficient's prior: a feature explains about 1% until the rows say otherwise
_VARIANCE_RANGE = 1e-9, 100.0  # as good as dropped, and as good as unpenalized
_POOLING = 1.0  # degrees of freedom that pull each feature's variance towards the common one
_LEAST_VARIANCE = 1e-4  # of a row's noise, so that a perfect fit cannot make the solve singular
_SOLVE_COST = 60_000_000  # actions * columns**3; a wider design is screened down to this
_LEAST_COLUMNS = 40  # that screening keeps, however many actions there are
_PAIR_ROUNDS, _PAIRS_PER_ROUND = 2, 12  # a second round finds the products that the first one's hid
_FALSE_PAIRS = 0.3  # expected in each round when there is nothing to find
_SEARCH_ROWS = 60_000  # that choose the columns and products
_BLOCK = 4096  # rows that stay in the cache


def train_linear(contexts: Contexts, train: Examples, checks: Sequence[Examples], seed: int) -> Training:
    some = train.take(some_rows(len(train), _SEARCH_ROWS, seed))
    by_action = _by_action(contexts, some)
    columns, pairs = _screen(contexts, by_action), np.zeros((0, 2), np.int64)
    model = _fit(contexts, some, columns, pairs)
    for _ in range(_PAIR_ROUNDS):
        found = _interactions(contexts, by_action, columns, model)
        more = np.unique(np.vstack([pairs, found]), axis=0)
        if len(more) == len(pairs):
            break
        pairs = more
        model = _fit(contexts, some, columns, pairs)
    if len(some) < len(train):
        model = _fit(contexts, train, columns, pairs)
    yield TrainingStep([0.0] * len(checks), lambda: model)


def _by_action(contexts: Contexts, examples: Examples) -> list[Examples]:
    return [examples.take(examples.action == action) for action in range(contexts.actions)]


def _interactions(contexts: Contexts, by_action: list[Examples], columns: np.ndarray, model: Linear) -> np.ndarray:
    """The products of two columns that explain more of the residuals than the best of so many would by chance."""
    width = len(columns) + 1
    statistic, freedom = np.zeros((2, width, width))
    for rows in filter(len, by_action):
        product, energy = np.zeros((2, width, width))
        noise = 1e-12  # half an average row, so that a product seen in a few rows cannot look sure
        for block, dense in _blocks(contexts, rows):
            residual = block.weight * (block.target - model(dense, dense)[:, block.action[0]])
            factors = np.column_stack([squashed(dense[:, columns]), np.ones(len(dense), np.float32)])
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


def _fit(contexts: Contexts, train: Examples, columns: np.ndarray, pairs: np.ndarray) -> Linear:
    by_action = _by_action(contexts, train)
    groups = np.unique(contexts.design.groups[columns], return_inverse=True)[1] + 1
    groups = np.concatenate([groups, groups.max(initial=0) + 1 + np.arange(len(pairs)), [0]])  # last: the intercept
    theta = np.zeros((contexts.actions, len(groups)))
    theta[:, -1] = train.family.link(train.mean)
    shared_variance, own_variance = np.full((2, groups.max() + 1), _FIRST_VARIANCE)
    quadratic, squares = train.family.quadratic, float(train.weight @ (train.target - train.mean) ** 2)
    noise = max(squares / max(len(train), 1), 1e-9) if quadratic else 1.0
    for newton in range(_NEWTON_STEPS):
        if not (quadratic and newton):
            sums = [
                _normal_equations(contexts, rows, columns, pairs, start)
                for rows, start in zip(by_action, theta, strict=True)
            ]
            gram, moment = np.array([pair[0] for pair in sums]), np.array([pair[1] for pair in sums])
        for _ in range(_EVIDENCE_STEPS):
            shared_variance[0] = _VARIANCE_RANGE[1]
            shared, contrast, shared_used, own_used = _posterior(
                gram / noise, moment / noise, 1 / shared_variance[groups], 1 / own_variance[groups]
            )
            shared_variance = _variances(groups, shared**2, shared_used)
            own_variance = _variances(groups, (contrast**2).sum(axis=0), own_used)
        theta = shared + contrast
        if quadratic:
            explained = 2 * (theta * moment).sum() - np.einsum("ai,aij,aj->", theta, gram, theta)
            free = max(len(train) - shared_used.sum() - own_used.sum(), 1.0)
            noise = max((float(train.weight @ train.target**2) - explained) / free, _LEAST_VARIANCE)
    width = contexts.dense.shape[1]
    slopes = np.zeros((width + len(pairs), contexts.actions), np.float32)
    slopes[np.append(columns, width + np.arange(len(pairs)))] = theta[:, :-1].T
    return Linear(slopes, theta[:, -1].astype(np.float32), train.family.logistic, pairs if len(pairs) else None)


def _blocks(contexts: Contexts, examples: Examples) -> Iterator[tuple[Examples, np.ndarray]]:
    for start in range(0, len(examples), _BLOCK):
        block = examples.take(slice(start, start + _BLOCK))
        yield block, contexts.dense[block.rows]


def _screen(contexts: Contexts, by_action: list[Examples]) -> np.ndarray:
    """The columns that go with the reward most strongly within the actions, as many as can be solved for quickly."""
    width, room = contexts.dense.shape[1], max(_LEAST_COLUMNS, int((_SOLVE_COST / contexts.actions) ** (1 / 3)))
    if width <= room:
        return np.arange(width)
    strength = np.zeros(width)
    for rows in filter(len, by_action):
        product, energy, mean = np.zeros(width), np.ones(width), rows.target.mean()
        for block, dense in _blocks(contexts, rows):
            product += (block.target - mean).astype(np.float32) @ dense
            energy += np.einsum("ij,ij->j", dense, dense)
        strength += product**2 / energy
    return np.sort(np.argsort(-strength, kind="stable")[:room])


def _normal_equations(
    contexts: Contexts, examples: Examples, columns: np.ndarray, pairs: np.ndarray, theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """X'WX and X'Wz of one action; for a yes/no reward, of the Newton step from `theta`."""
    gram, moment = np.zeros((len(theta), len(theta))), np.zeros(len(theta))
    for block, dense in _blocks(contexts, examples):
        design = np.ones((len(block), len(theta)))
        design[:, : len(columns)] = dense if len(columns) == dense.shape[1] else dense[:, columns]
        design[:, len(columns) : -1] = products(dense, pairs)
        weight, pull = block.weight, block.weight * block.target
        if not examples.family.quadratic:
            logit = design @ theta
            mean = examples.family.mean(logit)
            weight = block.weight * np.maximum(mean * (1 - mean), _LEAST_VARIANCE)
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
    return np.clip(alone, *_VARIANCE_RANGE)
