"""A subscription welcomes new customers in one of three ways. Most joined lately, and have not left yet.

The true mean is that of the days that a customer stays, up to a year.
"""

import numpy as np
import polars as pl
from numpy.random import Generator
from scipy.special import gamma, gammainc

from fnpg_cli.core.arrays import sigmoid
from fnpg_cli.worlds.world import Population, TableWorld, gaussian

HORIZON = 365
_SHAPE = 0.8  # of the Weibull time to leaving: the risk is highest at the start
_PLANS, _CHANNELS = ("basic", "family", "premium"), ("search", "referral", "partner")
_OPEN_DAYS = np.array([900, 900, 500])  # for how long each action has been given; the call is the newest


def churn() -> TableWorld:
    description = f"days until leaving, often cut off; fit with --reward days --event churned --horizon {HORIZON}"
    actions = "none", "discount", "call"
    return TableWorld("churn", description, actions, _subscribers, gaussian, outcomes=_durations, reward_name="days")


def _subscribers(rng: Generator, rows: int) -> Population:
    age, visits = rng.integers(18, 80, rows), rng.poisson(rng.gamma(2, 3, rows))
    plan, channel = rng.choice(3, rows, p=[0.5, 0.3, 0.2]), rng.choice(3, rows, p=[0.5, 0.2, 0.3])
    features = pl.DataFrame(
        {
            "age": age,
            "plan": pl.Series(_PLANS).gather(plan),
            "channel": pl.Series(_CHANNELS).gather(channel),
            "trial_visits": visits,
            "pays_by_card": (card := rng.random(rows) < 0.6),
        }
    )
    usual = 150 * np.exp(0.35 * np.log1p(visits) + 0.4 * card + 0.3 * (channel == 1))
    discount, call = np.where(plan == 0, 0.6, -0.25), 1.1 * sigmoid((age - 52) / 5) - 0.25
    scale = usual[:, None] * np.exp(np.column_stack([np.zeros(rows), discount, call]))
    means = scale * gamma(1 + 1 / _SHAPE) * gammainc(1 / _SHAPE, (HORIZON / scale) ** _SHAPE)
    logging = np.where((plan == 2)[:, None], [0.3, 0.3, 0.4], [0.4, 0.35, 0.25])
    return Population(features, means, logging, outcomes={"scale": scale})


def _durations(rng: Generator, drawn: Population, action: np.ndarray, _: np.ndarray) -> dict[str, np.ndarray]:
    """In place of the reward, the days until leaving or until the export. Partners have sent customers only lately."""
    stays = drawn.outcomes["scale"][np.arange(len(action)), action] * rng.weibull(_SHAPE, len(action))
    lately = np.where((drawn.features["channel"] == "partner").to_numpy(), 0.9, 1)
    followed = _OPEN_DAYS[action] * lately * rng.random(len(action))
    return {"days": np.minimum(stays, followed).round(1), "churned": (stays <= followed).astype(np.int64)}
