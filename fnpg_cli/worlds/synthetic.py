"""Worlds that each isolate one difficulty. Their parameters come from fixed seeds, never from the log's."""

from string import ascii_uppercase

import numpy as np
import polars as pl
from numpy.random import Generator, default_rng

from fnpg_cli.core.messages import FnpgError
from fnpg_cli.worlds.world import Population, TableWorld, floored_softmax, gaussian, shared, yes_no


def _labels(count: int) -> tuple[str, ...]:
    return tuple(ascii_uppercase[:count]) if count <= 26 else tuple(f"item{i + 1:02d}" for i in range(count))


def _frame(x: np.ndarray) -> pl.DataFrame:
    return pl.DataFrame({f"x{i + 1}": column for i, column in enumerate(x)}, nan_to_null=True)


def _normal(rng: Generator, features: int, rows: int) -> np.ndarray:
    """(features, rows), with few enough digits to survive any file format."""
    return rng.standard_normal((features, rows)).round(3)


def _columns(*columns: np.ndarray | float) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*columns), axis=1)


def saturated() -> TableWorld:
    fixed = default_rng(101)
    levels = pl.Series([f"s{i + 1:02d}" for i in range(20)])
    means = fixed.uniform(0.15, 0.85, (20, 3)).round(2)
    logging = floored_softmax(0.7 * fixed.standard_normal((20, 3)), 0.1)
    share = np.linspace(0.07, 0.03, 20)

    def at(level: np.ndarray) -> Population:
        return Population(pl.DataFrame({"segment": levels.gather(level)}), means[level], logging[level])

    return TableWorld(
        "saturated",
        "one category with 20 levels, 3 actions, yes/no rewards",
        _labels(3),
        lambda rng, rows: at(rng.choice(20, rows, p=share)),
        yes_no,
        census=lambda: (at(np.arange(20)), share),
    )


def linear() -> TableWorld:
    fixed = default_rng(102)
    slopes = 0.22 * fixed.standard_normal((10, 4)) * (np.arange(10) < 6)[:, None] + 0.3 * fixed.standard_normal((10, 1))
    habits = 0.25 * fixed.standard_normal((10, 4))

    def sample(rng: Generator, rows: int) -> Population:
        x = _normal(rng, 10, rows)
        return Population(_frame(x), x.T @ slopes + [0.0, 0.1, -0.1, 0.05], floored_softmax(x.T @ habits, 0.04))

    return TableWorld("linear", "rewards linear in 10 features, 4 actions", _labels(4), sample, gaussian)


def nonlinear(features: int = 10, actions: int = 4) -> TableWorld:
    if features < 1 or actions < 2:
        raise FnpgError("A world needs at least one feature and two actions. Ask for more.")
    fixed = default_rng(103)
    mix = fixed.standard_normal((6, actions))
    mix = 0.3 * (mix - mix.mean(axis=1, keepdims=True))
    habits = 0.35 * fixed.standard_normal((3, actions))

    def sample(rng: Generator, rows: int) -> Population:
        x = _normal(rng, features, rows)
        a, b, c, d, e, f = (x[i % features] for i in range(6))
        shapes = _columns(
            1.4 * np.sin(1.7 * a),
            1.6 * (np.abs(b) - 0.8),
            1.5 * np.tanh(c * d),
            2.0 * (e > 0.6) - 0.55,
            3.0 * np.exp(-((a - 0.5) ** 2) - c**2) - 0.85,
            np.clip(f, -0.5, 1.5),
        )
        baseline = np.cos(a + e) + 0.5 * np.maximum(d, 0) + 0.4 * f
        return Population(
            _frame(x), baseline[:, None] + shapes @ mix, floored_softmax(_columns(a, c, f) @ habits, 0.2 / actions)
        )

    description = f"waves, steps and products of {features} features, {actions} actions"
    return TableWorld("nonlinear", description, _labels(actions), sample, gaussian)


def null() -> TableWorld:
    def sample(rng: Generator, rows: int) -> Population:
        x = _normal(rng, 10, rows)
        baseline = 1.5 * x[0] + np.sin(2 * x[1]) + 0.7 * x[2] * x[3]
        logging = floored_softmax(_columns(0.5 * x[0], -0.4 * x[1], 0.0), 0.08)
        return Population(_frame(x), baseline[:, None] + [0.0, 0.1, 0.09], logging)

    return TableWorld(
        "null", "one action is best for everyone, so personalizing cannot help", _labels(3), sample, gaussian
    )


def rare() -> TableWorld:
    def sample(rng: Generator, rows: int) -> Population:
        x = _normal(rng, 8, rows)
        effect = _columns(0.0, 0.9 * np.tanh(1.5 * x[1]), np.where(x[2] > 0.4, 0.9, -0.6))
        means = 1 / (1 + np.exp(4.8 - 0.5 * x[0][:, None] - effect))
        return Population(_frame(x), means, floored_softmax(_columns(0.3, 0.3 * x[0], 0.3 * x[3]), 0.08))

    return TableWorld("rare", "yes/no rewards, about 1% of them yes", _labels(3), sample, yes_no)


def poor_overlap() -> TableWorld:
    def sample(rng: Generator, rows: int) -> Population:
        x = _normal(rng, 8, rows)
        effect = _columns(0.5 * x[1], 0.6 * np.tanh(2 * x[2]), 0.4 * (np.abs(x[3]) - 0.8) - 0.3 * x[0])
        logging = floored_softmax(3.5 * _columns(x[0], 0.4 * x[2] - x[0], x[4]), 0.005)
        return Population(_frame(x), 0.6 * x[0][:, None] + effect, logging)

    description = "near-deterministic logging, with propensities down to 0.005"
    return TableWorld("poor-overlap", description, _labels(3), sample, gaussian)


def heavy_tails() -> TableWorld:
    def sample(rng: Generator, rows: int) -> Population:
        x = _normal(rng, 8, rows)
        effect = _columns(0.0, 0.45 * np.tanh(2 * x[1]), np.where(x[2] < -0.3, 0.5, -0.3))
        logging = floored_softmax(_columns(0.0, 0.4 * x[0], 0.4 * x[3]), 0.08)
        return Population(_frame(x), 20 * np.exp(0.4 * x[0][:, None] + effect), logging)

    def spend(rng: Generator, mean: np.ndarray) -> np.ndarray:
        # A Lomax of shape 2.3 has mean 1/1.3, a variance, and no third moment.
        return mean * yes_no(rng, np.full(len(mean), 0.5)) * 2 * 1.3 * rng.pareto(2.3, len(mean))

    return TableWorld("heavy-tails", "spending: half the rewards are zero, a few are huge", _labels(3), sample, spend)


def interaction() -> TableWorld:
    def sample(rng: Generator, rows: int) -> Population:
        x = rng.integers(0, 10_000, (14, rows)) / 100
        # Each factor has mean zero, so no single feature says anything about the effect.
        effect = 3.5 * ((x[3] > 40) - 0.6) * ((x[8] > 65) - 0.35)
        logging = floored_softmax(_columns(0.0, (x[1] - 50) / 60), 0.1)
        return Population(_frame(x), x[0][:, None] / 50 + _columns(-effect / 2, effect / 2), logging)

    description = "the best policy is a depth-2 tree that no single feature of 14 hints at"
    return TableWorld("interaction", description, _labels(2), sample, gaussian)


def many_actions() -> TableWorld:
    fixed = default_rng(104)
    traits, quality = 0.4 * fixed.standard_normal((3, 30)), 0.15 * fixed.standard_normal(30)
    habits = 0.3 * fixed.standard_normal((2, 30))

    def sample(rng: Generator, rows: int) -> Population:
        x = _normal(rng, 10, rows)
        tastes = _columns(0.8 * x[0] + 0.5 * x[1], 1.3 * np.tanh(1.5 * x[2]), 1.5 * (np.abs(x[3]) - 0.8))
        logging = floored_softmax(x[[0, 5]].T @ habits + 2 * quality, 0.01)
        return Population(_frame(x), 0.5 * x[4][:, None] + quality + tastes @ traits, logging)

    return TableWorld("many-actions", "30 actions that differ along three hidden tastes", _labels(30), sample, gaussian)


def doses() -> TableWorld:
    amounts = np.arange(0, 80, 10)

    def sample(rng: Generator, rows: int) -> Population:
        x = _normal(rng, 8, rows)
        ideal = 35 + 28 * np.tanh(0.6 * x[0] - 0.4 * x[1] + 0.5 * (x[2] > 0.5))
        means = 0.6 * x[3][:, None] + 1.5 * np.exp(-(((amounts - ideal[:, None]) / 25) ** 2))
        return Population(_frame(x), means, floored_softmax(-np.abs(amounts - 30 - 8 * x[0][:, None]) / 25, 0.03))

    description = "8 ordered doses; the reward falls away from each row's ideal"
    return TableWorld("doses", description, tuple(map(str, amounts)), sample, gaussian)


def missing() -> TableWorld:
    def sample(rng: Generator, rows: int) -> Population:
        x = _normal(rng, 8, rows)
        gone = rng.random(x.shape) < np.array([0.3, 0.2, 0.4, 0.1, 0.1, 0.0, 0.25, 0.0])[:, None]
        effect = _columns(0.0, np.where(gone[0], 0.7, 0.4 * x[0] - 0.3), np.where(gone[1], -0.6, 0.5 * x[1]))
        baseline = np.where(gone[2], -0.8, 0.6 * x[2])
        logging = floored_softmax(_columns(0.6 * gone[2], 0.0, 0.4 * x[5]), 0.08)
        return Population(_frame(np.where(gone, np.nan, x)), baseline[:, None] + effect, logging)

    return TableWorld("missing", "whether a value is missing says which action is best", _labels(3), sample, gaussian)


def clustered() -> TableWorld:
    size = 10

    def alike(rng: Generator, rows: int, correlation: float) -> np.ndarray:
        common, personal = rng.standard_normal((2, rows))
        return correlation**0.5 * shared(common, size) + (1 - correlation) ** 0.5 * personal

    def sample(rng: Generator, rows: int) -> Population:
        x = np.array([alike(rng, rows, 0.98) for _ in range(6)]).round(3)
        effect = _columns(0.0, 0.6 * x[1], np.where(x[2] > 0, 0.5, -0.5))
        return Population(
            _frame(x), 0.7 * x[0][:, None] + effect, floored_softmax(_columns(0.0, 0.3 * x[0], 0.3 * x[3]), 0.1)
        )

    return TableWorld(
        "clustered",
        "households of 10 rows share features, action and luck; fit with --cluster household",
        _labels(3),
        sample,
        lambda rng, mean: mean + alike(rng, len(mean), 0.8),
        household=size,
    )


def uplift() -> TableWorld:
    def sample(rng: Generator, rows: int) -> Population:
        x = _normal(rng, 8, rows)
        untreated = 0.3 + 0.15 * np.tanh(x[0] - 0.5 * x[3])
        effect = 0.4 / (1 + np.exp(1 - 2 * x[1] - x[2])) - 0.1 * (x[0] > 0.7)
        logging = floored_softmax(_columns(0.0, 0.4 * x[0]), 0.1)
        return Population(_frame(x), _columns(untreated, untreated + effect), logging)

    description = "a treatment that helps most rows, some far more than others; for budgets"
    return TableWorld("uplift", description, ("control", "treat"), sample, yes_no)
