"""What a simulated world is, and how a log is drawn from one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from numpy.random import Generator

_BATCH_ROWS = 120_000  # a multiple of every household size, so that no household spans two batches
_DECIMALS = 8


@dataclass(frozen=True)
class Population:
    """Rows of a population. Means and logging probabilities depend on the visible features only."""

    features: pl.DataFrame
    means: np.ndarray  # (rows, actions) true mean rewards
    logging: np.ndarray  # (rows, actions) probabilities of the logging policy
    outcomes: dict[str, np.ndarray] = field(default_factory=dict, kw_only=True)  # (rows, actions) other true means

    def rounded(self) -> "Population":
        outcomes = {name: rounded(means) for name, means in self.outcomes.items()}
        return Population(self.features, rounded(self.means), rounded(self.logging), outcomes=outcomes)


@dataclass(frozen=True)
class World:
    name: str
    description: str
    actions: tuple[str, ...]
    sample: Callable[[Generator, int], Population]
    reward: Callable[[Generator, np.ndarray], np.ndarray]  # a noisy reward around each given mean
    household: int = 1  # this many consecutive rows belong together
    census: Callable[[], tuple[Population, np.ndarray]] | None = None  # every distinct row and its share, if few
    # The log's further columns, given each row's action and reward
    outcomes: Callable[[Generator, Population, np.ndarray, np.ndarray], dict[str, np.ndarray]] | None = None


@dataclass(frozen=True)
class Draw(Population):
    log: pl.DataFrame
    actions: tuple[str, ...]


def batches(world: World, rows: int, seed: int, rounding: bool = True) -> Iterator[Draw]:
    """A log in pieces, so that its size is not limited by memory."""
    for start in range(0, rows, _BATCH_ROWS):
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0, start)))
        size = min(_BATCH_ROWS, rows - start)
        drawn = world.sample(rng, size)
        drawn = drawn.rounded() if rounding else drawn
        luck = shared(rng.random(size), world.household)
        action = (drawn.logging.cumsum(axis=1)[:, :-1] <= luck[:, None]).sum(axis=1)
        taken = np.arange(size), action
        reward = world.reward(rng, drawn.means[taken])
        reward = rounded(reward) if rounding else reward
        others = world.outcomes(rng, drawn, action, reward) if world.outcomes else {}
        log = drawn.features.with_columns(
            action=pl.Series(world.actions).gather(action),
            reward=pl.Series(reward),
            propensity=pl.Series(drawn.logging[taken]),
            **{name: pl.Series(values) for name, values in others.items()},
        )
        if world.household > 1:
            log = log.with_columns(household=pl.Series((start + np.arange(size)) // world.household))
        yield Draw(drawn.features, drawn.means, drawn.logging, log, world.actions)


def rounded(values: np.ndarray) -> np.ndarray:
    """Without the last digits, which differ between processors, so that a seed gives the same file on all."""
    return values.round(_DECIMALS) + 0  # and no -0.0


def shared(values: np.ndarray, household: int) -> np.ndarray:
    """Give every row the value of the first row of its household."""
    return values[np.arange(len(values)) // household * household]


def yes_no(rng: Generator, mean: np.ndarray) -> np.ndarray:
    return (rng.random(len(mean)) < mean).astype(np.int64)


def gaussian(rng: Generator, mean: np.ndarray) -> np.ndarray:
    return mean + rng.standard_normal(len(mean))


def softmax(preference: np.ndarray, floor: float) -> np.ndarray:
    """Probabilities that follow a preference and give each action at least `floor`."""
    odds = np.exp(preference - preference.max(axis=1, keepdims=True))
    return floor + (1 - floor * odds.shape[1]) * odds / odds.sum(axis=1, keepdims=True)
