"""Logs with an everyday flaw. Unless a `gain` is given, the action has no effect, so any lift is a false one.

With a `gain`, "mail" earns that much more where `u` is above 0, and that much less elsewhere, so the best policy's lift
over a fair coin is half of it. In the worlds of this file, no column's name gives its flaw away.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from scipy.special import expit

ROWS = 1800


@dataclass(frozen=True)
class Flawed:
    log: pl.DataFrame
    roles: dict = field(default_factory=dict)
    # For following a warning's advice, by words of its message
    mends: dict[str, "Flawed"] = field(default_factory=dict)  # the log and further roles, after work by hand
    untrue: tuple[str, ...] = ()  # conditions that do not hold here


WORLDS: dict[str, Callable[..., Flawed]] = {}


def world(build: Callable[[np.random.Generator, float], Flawed], among: dict = WORLDS) -> Callable[..., Flawed]:
    def draw(seed: int = 0, gain: float = 0.0) -> Flawed:
        return build(np.random.default_rng([seed, *build.__name__.encode()]), gain)

    draw.__doc__ = build.__doc__
    among[build.__name__.replace("_", "-")] = draw
    return draw


def traits(rng: np.random.Generator, rows: int) -> pl.DataFrame:
    return pl.DataFrame(rng.normal(size=(rows, 3)).round(4), ["u", "v", "w"])


def logged(rows: pl.DataFrame, mailed: np.ndarray, reward: np.ndarray, gain: float, **more: object) -> pl.DataFrame:
    reward = reward + gain * mailed * np.sign(rows["u"].to_numpy())
    return rows.with_columns(action=pl.Series(np.where(mailed, "mail", "none")), reward=reward, **more)


def with_propensity(log: pl.DataFrame, of_mail: np.ndarray) -> pl.DataFrame:
    return log.with_columns(propensity=pl.Series(np.where(log["action"] == "mail", of_mail, 1 - of_mail)))


def days(day: np.ndarray) -> pl.Series:
    return pl.Series(np.datetime64("2024-09-02") + day)


@world
def copies(rng: np.random.Generator, gain: float) -> Flawed:
    """A join has made one to five copies of each row, and there is no id."""
    people = ROWS // 3
    log = logged(traits(rng, people), rng.random(people) < 0.5, rng.normal(size=people), gain, propensity=0.5)
    return Flawed(log[rng.permutation(np.arange(people).repeat(rng.integers(1, 6, people)))])


@world
def visits(rng: np.random.Generator, gain: float) -> Flawed:
    """Patients keep their arm over several visits, at which they are measured again. Their number is ignored."""
    patient = rng.integers(ROWS // 5, size=ROWS)
    rows = traits(rng, ROWS)[patient].with_columns(pl.all() + pl.Series(rng.normal(0, 0.02, ROWS)))
    reward = rng.normal(size=ROWS)[patient] + rng.normal(0, 0.5, ROWS)
    log = logged(rows, (rng.random(ROWS) < 0.5)[patient], reward, gain, ref=patient, propensity=0.5)
    return Flawed(log, {"ignore": "ref"})


@world
def two_outcomes(rng: np.random.Generator, gain: float) -> Flawed:
    """Each patient has a row for each of two related outcomes, coarse features, and no id."""
    people, patient = ROWS // 2, np.arange(ROWS) // 2
    rows = (traits(rng, people) * 4).select(pl.all().round()).with_columns(age=rng.integers(30, 85, people))[patient]
    reward = 1.0 * (rng.normal(size=people)[patient] + rng.normal(0, 0.3, ROWS) > 0)
    mailed = (rng.random(people) < 0.5)[patient]
    return Flawed(logged(rows, mailed, reward, gain, kind=np.arange(ROWS) % 2, propensity=0.5))


def _towns(rng: np.random.Generator, gain: float, count: int) -> Flawed:
    town = rng.integers(count, size=ROWS)
    mailed, reward = (rng.permutation(count) % 2 == 0)[town], rng.normal(size=count)[town] + rng.normal(size=ROWS)
    return Flawed(logged(traits(rng, ROWS), mailed, reward, gain, place=pl.Series(np.char.add("t", town.astype(str)))))


@world
def whole_towns(rng: np.random.Generator, gain: float) -> Flawed:
    """Each of 60 towns got one action for all its people."""
    return _towns(rng, gain, 60)


@world
def few_towns(rng: np.random.Generator, gain: float) -> Flawed:
    """The same with ten towns."""
    return Flawed(_towns(rng, gain, 10).log, mends={"Log more of them": _towns(rng, gain, 60)})


@world
def keen_outlets(rng: np.random.Generator, gain: float) -> Flawed:
    """The busier of 90 outlets mailed more often. Outlets have numbers, in no order."""
    outlet, busy = rng.integers(90, size=ROWS), rng.normal(size=90)
    mailed, reward = rng.random(ROWS) < expit(1.2 * busy)[outlet], busy[outlet] + rng.normal(size=ROWS)
    return Flawed(logged(traits(rng, ROWS), mailed, reward, gain, loc=rng.choice(9000, 90, replace=False)[outlet]))


@world
def rollout(rng: np.random.Generator, gain: float) -> Flawed:
    """Mailing grew over eight weeks, and so did the reward. The date is text."""
    day = rng.integers(56, size=ROWS)
    mailed, reward = rng.random(ROWS) < 0.15 + 0.7 * day / 55, day / 25 + rng.normal(size=ROWS)
    return Flawed(logged(traits(rng, ROWS), mailed, reward, gain, d=days(day).dt.strftime("%d %b %Y")))


@world
def rollout_called_even(rng: np.random.Generator, gain: float) -> Flawed:
    """The same, said to be a fair coin throughout."""
    log = rollout(int(rng.integers(2**32)), gain).log
    day = (log["d"].str.to_date("%d %b %Y") - days(np.zeros(1, int))[0]).dt.total_days().to_numpy()
    true = with_propensity(log, 0.15 + 0.7 * day / 55)
    return Flawed(log, {"propensity": 0.5}, {"each row's true propensity": Flawed(true, {"propensity": None})})


@world
def retired_action(rng: np.random.Generator, gain: float) -> Flawed:
    """A third action was retired just before the slow season."""
    day = rng.integers(90, size=ROWS)
    arm = rng.integers(np.where(day < 40, 3, 2))
    log = logged(traits(rng, ROWS), arm == 1, 1.5 * (day < 45) + rng.normal(size=ROWS), gain, d=days(day))
    log = log.with_columns(action=pl.Series(np.where(arm == 2, "call", log["action"])))
    said = Flawed(log.with_columns(ok_call=day < 40, ok_mail=True, ok_none=True), {"eligible": "ok_"})
    return Flawed(log, mends={"Say which rows could get it": said})


@world
def history_list(rng: np.random.Generator, gain: float) -> Flawed:
    """The last six months' orders, in a list, swayed both the action and the reward."""
    orders = rng.poisson(rng.gamma(2, 1.5, (ROWS, 1)), (ROWS, 6))
    recent = np.log1p(orders[:, -3:]).mean(axis=1)
    mailed, reward = rng.random(ROWS) < expit(2 * (recent - 1.2)), 2 * recent + rng.normal(size=ROWS)
    return Flawed(logged(traits(rng, ROWS), mailed, reward, gain, h=pl.Series(orders.tolist())))


@world
def members_only(rng: np.random.Generator, gain: float) -> Flawed:
    """Only members may be mailed, and they spend more anyway."""
    member = rng.random(ROWS) < 0.5
    mailed, reward = member & (rng.random(ROWS) < 0.6), 2 * member + rng.normal(size=ROWS)
    log = logged(traits(rng, ROWS), mailed, reward, gain, ok_mail=member, ok_none=True)
    return Flawed(log, {"eligible": "ok_"})


@world
def net_of_postage(rng: np.random.Generator, gain: float) -> Flawed:
    """One column is the reward less the cost of the mail."""
    mailed = rng.random(ROWS) < 0.5
    log = logged(traits(rng, ROWS), mailed, rng.gamma(2, 3, ROWS), gain, propensity=0.5)
    return Flawed(log.with_columns(m=pl.col("reward") - pl.Series(0.5 * mailed)))


@world
def reading_time(rng: np.random.Generator, gain: float) -> Flawed:
    """One column is empty unless the mail was opened, which keen customers do."""
    keen, mailed = rng.normal(size=ROWS), rng.random(ROWS) < 0.5
    seconds = pl.Series(np.where(mailed & (keen > 0.3), rng.exponential(20, ROWS), np.nan), nan_to_null=True)
    return Flawed(logged(traits(rng, ROWS), mailed, keen + rng.normal(size=ROWS), gain, s=seconds, propensity=0.5))


@world
def hard_to_model(rng: np.random.Generator, gain: float) -> Flawed:
    """Nothing is hidden, but action and reward follow a pattern that so few rows only partly show."""
    rows = traits(rng, ROWS)
    u, v, w = rows.to_numpy().T
    pattern = np.cos(3 * v) * np.sign(w) + u * w
    mailed = rng.random(ROWS) < expit(pattern).clip(0.08, 0.92)
    return Flawed(logged(rows, mailed, 2 * pattern + rng.normal(0, 0.7, ROWS), gain))
