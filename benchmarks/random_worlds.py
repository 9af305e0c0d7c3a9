"""Worlds drawn at random, so that a constant can be fitted on some and checked on others.

Each has its own numbers of features and actions, shapes and size of effect, kind of reward, and logging policy.
"""

import numpy as np
import polars as pl
from numpy.random import Generator, default_rng
from scipy.special import expit

from fnpg_cli.worlds.world import Population, TableWorld, floored_softmax, gaussian, yes_no

LEVELS = 16  # of the one category


def shape(rng: Generator, features: int, actions: int):
    """A random function from (numbers, category) to (rows, actions)."""
    used = rng.permutation(features)[: rng.choice([1, 2, 3, 5, features])]
    first, second = rng.permutation(features)[:2]
    cuts, slopes = 0.7 * rng.standard_normal(2), rng.standard_normal((len(used), 8))
    mix, by_level = rng.standard_normal((8, actions)), rng.standard_normal((LEVELS, actions))
    shapes = [
        lambda x, level: x[:, used] @ slopes @ mix,
        lambda x, level: np.tanh(x[:, used] @ slopes / len(used) ** 0.5 + cuts[0]) @ mix,
        lambda x, level: np.sin(1.5 * x[:, used] @ slopes / len(used) ** 0.5)[:, :2] @ mix[:2],
        lambda x, level: mix[2 * (x[:, first] > cuts[0]) + (x[:, second] > cuts[1])],
        lambda x, level: mix[np.digitize(np.hypot(x[:, first] - cuts[0], x[:, second]), [0.9, 1.7])],
        lambda x, level: by_level[level],
        lambda x, level: mix[1 * (x[:, first] > cuts[0])],
        lambda x, level: mix[1 * ((x[:, first] - cuts[0] / 2) * x[:, second] > 0)],
        lambda x, level: by_level[level % 4] * x[:, [first]],
        lambda x, level: mix[(x[:, used[:3]] > slopes[:3, 0] / 2) @ 2 ** np.arange(len(used[:3]))],
        # ordered doses, of which the best moves with the features
        lambda x, level: -((np.linspace(-1, 1, actions) - np.tanh(x[:, used] @ slopes[:, :1] / len(used) ** 0.5)) ** 2),
    ]
    raw = shapes[rng.choice(len(shapes), p=np.array([3, 3, 1, 2, 2, 2, 1, 2, 1, 1, 2]) / 20)]
    pilot = raw(rng.standard_normal((2000, features)), rng.integers(LEVELS, size=2000))
    return lambda x, level: (raw(x, level) - pilot.mean(axis=0)) / pilot.std(axis=0).mean()


def spending(rng: Generator, mean: np.ndarray) -> np.ndarray:
    return mean * yes_no(rng, np.full(len(mean), 0.4)) * rng.gamma(2, 1.25, len(mean))


def random_world(number: int) -> TableWorld:
    rng = default_rng([2026, number])
    features, actions = rng.choice([4, 8, 12, 25]), rng.choice([2, 2, 3, 3, 4, 6, 10])
    effects = [shape(rng, features, actions) for _ in range(rng.choice([0, 1, 2, 3], p=[0.1, 0.45, 0.3, 0.15]))]
    size, constants = np.exp(rng.uniform(np.log(0.08), np.log(0.9))), 0.12 * rng.standard_normal(actions)
    main, main_size = shape(rng, features, 1), rng.uniform(0.2, 1.2)
    habit, habit_size = shape(rng, features, actions), rng.choice([0, 0.4, 0.9])
    link, reward = [
        (lambda z: z, gaussian),
        (lambda z: expit(1.6 * z - 0.4), yes_no),
        (lambda z: expit(1.3 * z - 3), yes_no),
        (lambda z: 10 * np.exp(0.6 * np.clip(z, -4, 3)), spending),
    ][rng.choice(4, p=[0.4, 0.3, 0.15, 0.15])]

    def sample(rng: Generator, rows: int) -> Population:
        x, level = rng.standard_normal((rows, features)).round(3), rng.integers(LEVELS, size=rows)
        effect = sum(term(x, level) for term in effects) * size / max(len(effects), 1) ** 0.5
        frame = pl.DataFrame({f"x{place}": column for place, column in enumerate(x.T)} | {"kind": level})
        frame = frame.with_columns(kind="k" + pl.col("kind").cast(pl.String))
        logging = floored_softmax(habit_size * habit(x, level), 0.15 / actions)
        return Population(frame, link(main_size * main(x, level) + constants + effect), logging)

    return TableWorld(
        f"random-{number}", "drawn at random", tuple(f"a{place}" for place in range(actions)), sample, reward
    )
