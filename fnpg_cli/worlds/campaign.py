"""A shop's win-back campaign. The reward is what a customer spends in the next month."""

import numpy as np
import polars as pl
from numpy.random import Generator

from fnpg_cli.worlds.world import Population, TableWorld, yes_no

_CHANNELS = ("web", "app", "store")
_REGIONS = ("north", "south", "east", "west", "islands")


def campaign() -> TableWorld:
    actions = ("no offer", "free shipping", "discount", "loyalty points")
    return TableWorld("campaign", "a shop's win-back campaign with four offers", actions, _customers, _spend)


def _customers(rng: Generator, rows: int) -> Population:
    age = np.clip(18 + rng.gamma(3.5, 7, rows), 18, 90).astype(np.int64)
    age_known = rng.random(rows) > 0.12
    member = rng.random(rows) < 0.32
    orders = rng.poisson(rng.gamma(2, np.where(member, 3.0, 1.6)))
    idle = np.minimum(1 + rng.exponential(260 / (2 + orders) + 25), 365).astype(np.int64)
    basket = rng.lognormal(3.8, 0.45, rows).round(2)
    channel = rng.choice(3, rows, p=[0.48, 0.32, 0.2])
    region = rng.choice(5, rows, p=[0.27, 0.25, 0.21, 0.19, 0.08])
    features = pl.DataFrame(
        {
            "age": pl.Series(np.where(age_known, age, np.nan), nan_to_null=True).cast(pl.Int64),
            "region": pl.Series(_REGIONS).gather(region),
            "channel": pl.Series(_CHANNELS).gather(channel),
            "member": member,
            "newsletter": rng.random(rows) < 0.55,
            "orders_last_year": orders,
            "days_since_order": idle,
            "average_basket": pl.Series(np.where(orders > 0, basket, np.nan), nan_to_null=True),
        }
    )
    basket = np.where(orders > 0, basket, 40)
    lapsed = 1 / (1 + np.exp((100 - idle) / 15))
    online = channel != 2
    usual = 13 + 6 * np.log1p(orders) + 0.08 * np.minimum(basket, 150) - 5 * lapsed
    effects = [
        np.zeros(rows),
        online * (12 / (1 + np.exp((basket - 42) / 6)) + 8 * (region == 4)) - 4,
        18 * lapsed - 6 + 2 * (age_known & (age < 30)),
        np.where(member, 11 * (1 - lapsed), -3),
    ]
    # The old rule leaned towards discounts for regulars, who least need them.
    logging = np.where((orders >= 5)[:, None], [0.2, 0.2, 0.4, 0.2], [0.35, 0.25, 0.2, 0.2])
    return Population(features, usual[:, None] + np.stack(effects, axis=1), logging)


def _spend(rng: Generator, mean: np.ndarray) -> np.ndarray:
    chance = mean / (mean + 22)
    return (yes_no(rng, chance) * mean / chance * rng.gamma(8, 1 / 8, len(mean))).round(2)
