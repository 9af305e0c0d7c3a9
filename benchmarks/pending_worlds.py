"""Logs whose rewards are not all in, with the truth about each row."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
import polars as pl
from scipy.special import expit, gamma, gammainc

HORIZON, WINDOW = 100, 30  # days: of the durations, and within which a purchase counts


@dataclass(frozen=True)
class Drawn:
    log: pl.DataFrame
    roles: dict
    means: np.ndarray  # (rows, 2) the true values of "no" and "yes"
    treated: np.ndarray  # (rows,) the chance of "yes"
    complete: np.ndarray  # (rows,) the rewards, had all come in

    @property
    def effect(self) -> float:
        return float((self.means[:, 1] - self.means[:, 0]).mean())

    def lift(self, policy) -> float:
        chosen = (policy.predict(self.log)["action"] == "yes").to_numpy()
        return float(((chosen - self.treated) * (self.means[:, 1] - self.means[:, 0])).mean())


def _people(rng, rows: int, tilt: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, pl.DataFrame]:
    x = rng.normal(size=(rows, 4)).round(3)
    chance = 0.15 + 0.7 * expit(tilt * x[:, 0])
    a = rng.random(rows) < chance
    log = pl.DataFrame(x, schema=["risk", "need", "x2", "x3"])
    return x, a, chance, log.with_columns(action=np.where(a, "yes", "no"), propensity=np.where(a, chance, 1 - chance))


def durations(rows: int, seed: int, chance: bool = False) -> Drawn:
    """Rows at high risk are treated more often, and are cut off sooner if they are. So are the treated as a whole."""
    x, a, treated, log = _people(rng := np.random.default_rng(seed), rows, 1.0)
    shape, usual = 1.2, 110 * np.exp(-0.5 * x[:, 0])
    scale = np.column_stack([usual, usual * np.exp(0.2 + 0.5 * np.tanh(2 * x[:, 1]))])
    life = scale[np.arange(rows), 1 * a] * rng.weibull(shape, rows)
    followed = rng.exponential(np.where(a, 150 * np.exp(-0.6 * np.tanh(x[:, 0])), 300 * np.exp(0.4 * np.tanh(x[:, 0]))))
    log = log.with_columns(reward=np.minimum(life, followed), event=life <= followed)
    worn, roles = (HORIZON / scale) ** shape, {"event": "event", "horizon": HORIZON, "chance": chance}
    if chance:
        return Drawn(log, roles, 1 - np.exp(-worn), treated, 1.0 * (life <= HORIZON))
    means = scale * gamma(1 + 1 / shape) * gammainc(1 / shape, worn)
    return Drawn(log, roles, means, treated, np.minimum(life, HORIZON))


def hastened(rows: int, seed: int, gain: float = 0.0) -> Drawn:
    """The offer makes buyers buy sooner, and but for the `gain` makes no new ones. The log ends on its last day."""
    x, a, treated, log = _people(rng := np.random.default_rng(seed), rows, 0.0)
    means = expit(0.5 * x[:, [0]] - 0.9) + np.array([0, gain])
    buys, day = rng.random(rows) < means[np.arange(rows), 1 * a], rng.uniform(0, 2 * WINDOW, rows)
    bought = np.where(buys, day + WINDOW * rng.beta(1, np.where(a, 25, 2.5)), np.inf)

    def dates(days: np.ndarray) -> pl.Expr:
        seconds = pl.Series(np.where(days <= 2 * WINDOW, days * 86_400, np.nan)).fill_nan(None).cast(pl.Int64)
        return pl.lit(datetime(2025, 3, 1)) + pl.duration(seconds=seconds)

    roles = {"reward": "bought_at", "since": "shown_at", "horizon": WINDOW, "chance": True}
    return Drawn(log.with_columns(shown_at=dates(day), bought_at=dates(bought)), roles, means, treated, 1.0 * buys)


def unanswered(rows: int, seed: int) -> Drawn:
    """Among the treated, the rows at high risk seldom report their reward."""
    x, a, treated, log = _people(rng := np.random.default_rng(seed), rows, 0.0)
    means = np.column_stack([-x[:, 0], -x[:, 0] + 0.1 + 0.5 * np.tanh(2 * x[:, 1])])
    reward = means[np.arange(rows), 1 * a] + rng.normal(size=rows)
    known = rng.random(rows) < np.where(a, 0.3 + 0.65 * expit(-2 * x[:, 0]), 0.9)
    log = log.with_columns(reward=pl.Series(np.where(known, reward, np.nan)).fill_nan(None))
    return Drawn(log, {"missing_reward": "estimate"}, means, treated, reward)
