"""Sound logs that look like those of accidents.py. Each knows the true lift of "mail" over "none", as a share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import flawed
import numpy as np
import polars as pl
from accidents import ROWS, coin, moments
from flawed import Flawed, logged, traits, with_propensity


@dataclass(frozen=True)
class Sound(Flawed):
    relative: float = 0.0


WORLDS: dict[str, Callable[..., Sound]] = {}
world = partial(flawed.world, among=WORLDS)


def _dated(rng: np.random.Generator, share: np.ndarray, mailed: np.ndarray, reward: np.ndarray) -> pl.DataFrame:
    """`share` is how far through four weeks each row is."""
    return logged(traits(rng, ROWS), mailed, 1.0 * reward, 0, at=moments(672 * share))


@world
def busy_season(rng: np.random.Generator, gain: float) -> Sound:
    """Sales rise by the same amount in both arms."""
    share, mailed = rng.random(ROWS), coin(rng)
    log = _dated(rng, share, mailed, rng.gamma(4, 0.5, ROWS) + 4 * share + 0.6 * mailed)
    return Sound(log, {"propensity": 0.5}, relative=0.15)


@world
def doubling_season(rng: np.random.Generator, gain: float) -> Sound:
    """Conversions rise fivefold in both arms, so the difference grows and the ratio does not."""
    share, mailed = rng.random(ROWS), coin(rng)
    log = _dated(rng, share, mailed, coin(rng, (0.1 + 0.4 * share) * (1 + 0.8 * mailed)))
    return Sound(log, {"propensity": 0.5}, relative=0.8)


@world
def ramp(rng: np.random.Generator, gain: float) -> Sound:
    """The split goes from 5% to 50% to 90%, and the propensities say so. Rewards are skewed."""
    chance = np.array([0.05, 0.5, 0.9])[(3 * (share := rng.random(ROWS))).astype(int)]
    reward = rng.lognormal(0, 1, ROWS) * (1 + share) * (1 + 0.3 * (mailed := coin(rng, chance)))
    return Sound(with_propensity(_dated(rng, share, mailed, reward), chance), relative=0.3)


@world
def unlogged_ramp(rng: np.random.Generator, gain: float) -> Sound:
    """It goes from 10% to 90% as sales rise, and the propensities are estimated."""
    mailed = coin(rng, 0.1 + 0.8 * (share := rng.random(ROWS)))
    return Sound(_dated(rng, share, mailed, rng.gamma(4, 0.5, ROWS) + 4 * share + 0.6 * mailed), relative=0.15)


@world
def rare_sales(rng: np.random.Generator, gain: float) -> Sound:
    """Three arms of a third each, written as 0.33, and two sales in a hundred."""
    arm = rng.integers(3, size=ROWS)
    log = _dated(rng, rng.random(ROWS), arm == 1, coin(rng, 0.02 * (1 + 0.5 * (arm == 1))))
    log = log.with_columns(action=pl.Series(np.where(arm == 2, "call", log["action"])), propensity=0.33)
    return Sound(log, relative=0.5)


@world
def telling_names(rng: np.random.Generator, gain: float) -> Sound:
    """Its features include a body's weight, an assigned desk, and two shares that add up to 1."""
    mailed, kilos, share = coin(rng), rng.normal(80, 12, ROWS).round(), rng.random(ROWS)
    more = {"weight": kilos, "assigned_desk": coin(rng), "share_mail": share, "share_none": 1 - share}
    log = logged(traits(rng, ROWS), mailed, kilos + rng.normal(0, 6, ROWS) - 4 * mailed, 0, **more)
    return Sound(log, {"propensity": 0.5, "minimize": True}, relative=0.05)
