"""Logs of experiments that went wrong in an everyday way, as in flawed.py. Some columns have their usual names."""

from collections.abc import Callable
from functools import partial

import flawed
import numpy as np
import polars as pl
from flawed import Flawed, logged, traits, with_propensity
from scipy.special import expit

ROWS = 3000
WORLDS: dict[str, Callable[..., Flawed]] = {}
world = partial(flawed.world, among=WORLDS)


def coin(rng: np.random.Generator, chance: float | np.ndarray = 0.5) -> np.ndarray:
    return rng.random(ROWS) < chance


def moments(hours: np.ndarray) -> pl.Series:
    return pl.Series(np.datetime64("2025-05-05", "ms") + (hours * 3_600_000).astype("timedelta64[ms]"))


@world
def lost_rows(rng: np.random.Generator, gain: float) -> Flawed:
    """A slow link loses a fifth of the mailed, all of them among the less keen."""
    mailed, keen = coin(rng), rng.normal(size=ROWS)
    log = logged(traits(rng, ROWS), mailed, keen + rng.normal(size=ROWS), gain, propensity=0.5)
    return Flawed(log.filter(~(mailed & (keen < 0) & coin(rng, 0.4))), mends={"restore them": Flawed(log)})


@world
def overrides(rng: np.random.Generator, gain: float) -> Flawed:
    """Staff mailed the keenest eighth of the customers, whatever was drawn."""
    drawn, keen = coin(rng), rng.normal(size=ROWS)
    log = logged(traits(rng, ROWS), drawn | (keen > 1.15), keen + rng.normal(size=ROWS), gain, propensity=0.5)
    as_drawn = log.with_columns(action=pl.Series(np.where(drawn, "mail", "none")))
    return Flawed(log, mends={"the ones that were drawn": Flawed(as_drawn)})


def _partly_followed(rng: np.random.Generator, gain: float, others_too: bool) -> Flawed:
    drawn, keen = coin(rng), rng.normal(size=ROWS)
    mailed = np.where(drawn, keen > -0.7, others_too & (keen > 0.7))
    log = logged(traits(rng, ROWS), mailed, keen + rng.normal(size=ROWS), gain, propensity=0.5)
    return Flawed(log.with_columns(bucket=pl.Series(np.where(drawn, "mail", "none"))))


@world
def opting_out(rng: np.random.Generator, gain: float) -> Flawed:
    """The least keen quarter refuse the mail. Another column has what was drawn."""
    return _partly_followed(rng, gain, others_too=False)


@world
def crossing_over(rng: np.random.Generator, gain: float) -> Flawed:
    """The keenest quarter also ask for it, so the split stays even."""
    return _partly_followed(rng, gain, others_too=True)


@world
def strata_called_even(rng: np.random.Generator, gain: float) -> Flawed:
    """Members spend more and were mailed more, but the split is said to be even throughout."""
    chance = np.where(member := coin(rng), 0.7, 0.3)
    log = logged(traits(rng, ROWS), coin(rng, chance), member + rng.normal(size=ROWS), gain, m=member, propensity=0.5)
    mends = {"each row's true propensity": Flawed(with_propensity(log, chance))}
    return Flawed(log, mends=mends, untrue=("recorded after the decision",))


@world
def chance_of_mail(rng: np.random.Generator, gain: float) -> Flawed:
    """The propensity is the chance of mail in every row, and follows something that was not logged."""
    chance = 0.1 + 0.8 * expit(2 * (keen := rng.normal(size=ROWS)))
    log = logged(traits(rng, ROWS), coin(rng, chance), keen + rng.normal(size=ROWS), gain, propensity=chance)
    return Flawed(log, mends={"Use 1 - p": Flawed(with_propensity(log, chance))})


@world
def chance_columns(rng: np.random.Generator, gain: float) -> Flawed:
    """The same draw, logged as a column for each action."""
    chance = (0.1 + 0.8 * expit(2 * (keen := rng.normal(size=ROWS)))).round(2)
    log = logged(traits(rng, ROWS), coin(rng, chance), keen + rng.normal(size=ROWS), gain)
    return Flawed(log.with_columns(prob_mail=chance, prob_none=1 - chance))


@world
def one_arm_named(rng: np.random.Generator, gain: float) -> Flawed:
    """Three arms are two yes/no columns, and one of those is given as the action."""
    arm = rng.integers(3, size=ROWS)
    log = logged(traits(rng, ROWS), arm == 1, rng.normal(size=ROWS), gain, mail=arm == 1, call=arm == 2).drop("action")
    return Flawed(log, {"action": "mail", "propensity": "1/3"})


@world
def saw_both(rng: np.random.Generator, gain: float) -> Flawed:
    """Keen customers come back on other devices, and are then labelled as having seen both arms."""
    keen = rng.normal(size=ROWS)
    log, both = logged(traits(rng, ROWS), coin(rng), keen + rng.normal(size=ROWS), gain), keen > 1.3
    labelled = log.with_columns(action=pl.Series(np.where(both, "__multiple__", log["action"])))
    return Flawed(labelled, mends={"remove those rows": Flawed(log.filter(~both))})


@world
def thinned_out(rng: np.random.Generator, gain: float) -> Flawed:
    """Of those who did not buy, one in six was kept if mailed, and one in four if not. A column has the weights."""
    rows, mailed = traits(rng, 4 * ROWS), rng.random(4 * ROWS) < 0.5
    bought = rng.random(4 * ROWS) < 0.06 * (1 + gain * mailed * np.sign(rows["u"].to_numpy()))
    weight = np.where(bought, 1, np.where(mailed, 6, 4))
    log = logged(rows, mailed, 1.0 * bought, 0, wt=weight, propensity=0.5)
    return Flawed(log.filter(rng.random(4 * ROWS) < 1 / weight))


def _switching(rng: np.random.Generator, gain: float, ends: np.ndarray) -> Flawed:
    """`ends` are the (towns, windows) hours at which each window ends."""
    town, hour = rng.integers(len(ends), size=ROWS), rng.uniform(0, ends[:, -1].min(), ROWS)
    window = town, (hour[:, None] > ends[town]).sum(axis=1)
    reward = rng.normal(0, 0.8, ends.shape)[window] + rng.normal(size=ROWS)
    log = logged(traits(rng, ROWS), (rng.random(ends.shape) < 0.5)[window], reward, gain, at=moments(hour))
    return Flawed(log.with_columns(town=pl.Series(np.char.add("t", town.astype(str)))))


@world
def switchback(rng: np.random.Generator, gain: float) -> Flawed:
    """Each of three towns flips a coin every 160 minutes. There is only a timestamp, and no propensity."""
    return _switching(rng, gain, np.tile(np.arange(50) * 8 / 3 + 1, (3, 1)))


@world
def uneven_switchback(rng: np.random.Generator, gain: float) -> Flawed:
    """Each flips its coin after one to four hours, at random."""
    return Flawed(_switching(rng, gain, rng.uniform(1, 4, (3, 150)).cumsum(axis=1)).log, {"propensity": 0.5})


@world
def drop_out(rng: np.random.Generator, gain: float) -> Flawed:
    """Some of the mailed who fared badly have no reward, and --drop-invalid leaves them out."""
    mailed, noise = coin(rng), rng.normal(size=ROWS)
    log, gone = logged(traits(rng, ROWS), mailed, noise, gain), mailed & coin(rng, expit(-2 - noise))
    gaps = log.with_columns(pl.when(pl.Series(~gone)).then("reward"))
    return Flawed(gaps, {"drop_invalid": True}, {"Recover those rewards": Flawed(log)})


@world
def cut_off(rng: np.random.Generator, gain: float) -> Flawed:
    """The reward is the days to churn or to the export, and the mailed were followed for longer."""
    rows, mailed = traits(rng, ROWS), coin(rng)
    life = rng.exponential(100 + 60 * gain * mailed * np.sign(rows["u"].to_numpy()))
    followed = rng.uniform(0, np.where(mailed, 400, 200))
    log = logged(rows, mailed, np.minimum(life, followed), 0, churned=life <= followed, propensity=0.5)
    log = log.rename({"reward": "days"})
    return Flawed(log, {"reward": "days"}, {"--horizon with": Flawed(log, {"horizon": 120})})


@world
def open_windows(rng: np.random.Generator, gain: float) -> Flawed:
    """Mail only hastens purchases, and the latest rows have had no time to buy."""
    rows, mailed, hour = traits(rng, 2 * ROWS), rng.random(2 * ROWS) < 0.5, rng.uniform(0, 720, 2 * ROWS)
    buys = rng.random(2 * ROWS) < 0.5 + 0.3 * gain * mailed * np.sign(rows["u"].to_numpy())
    later = hour + rng.uniform(0, np.where(mailed, 24, 240))
    bought = pl.Series(buys & (later < 720))
    log = logged(rows, mailed, 1.0 * bought.to_numpy(), 0, sent=moments(hour), propensity=0.5)
    log = log.with_columns(paid=pl.when(bought).then(moments(later)))
    return Flawed(log, mends={"--horizon with": Flawed(log, {"horizon": 10})})
