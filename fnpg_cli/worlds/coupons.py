"""A shop mails coupons. The reward is an order; a coupon costs money only when it is used, and mail annoys some."""

import numpy as np
import polars as pl
from numpy.random import Generator

from fnpg_cli.core.arrays import sigmoid
from fnpg_cli.worlds.world import Population, TableWorld, yes_no

_CHANNELS = ("web", "app", "store")
_DISCOUNTS = np.array([0.0, 0.1, 0.2])  # of the basket


def coupons() -> TableWorld:
    description = "coupons that cost money when used, with unsubscribes and complaints as other outcomes"
    return TableWorld("coupons", description, ("none", "10% off", "20% off"), _customers, yes_no, outcomes=_outcomes)


def _customers(rng: Generator, rows: int) -> Population:
    age, idle = rng.integers(18, 80, rows), np.minimum(1 + rng.exponential(110, rows), 365).astype(np.int64)
    basket, mails = rng.lognormal(3.8, 0.4, rows).round(2), rng.poisson(rng.gamma(2, 2.5, rows))
    member, channel = rng.random(rows) < 0.3, rng.choice(3, rows, p=[0.45, 0.35, 0.2])
    features = pl.DataFrame(
        {
            "age": age,
            "channel": pl.Series(_CHANNELS).gather(channel),
            "member": member,
            "days_since_order": idle,
            "average_basket": basket,
            "mails_last_month": mails,
        }
    )
    lapsed, young, weary = sigmoid((idle - 90) / 20), sigmoid((40 - age) / 6), sigmoid((mails - 6) / 1.5)
    usual, nothing = 0.08 + 0.14 * (1 - lapsed) + 0.12 * member, np.zeros(rows)
    small = 0.02 + 0.24 * young * (channel != 2)
    orders = usual[:, None] + np.stack([nothing, small, small + 0.36 * lapsed], axis=1)
    outcomes = {
        "coupon_cost": orders * _DISCOUNTS * basket[:, None],
        "unsubscribed": 0.01 + np.outer(0.005 + 0.14 * weary, _DISCOUNTS > 0),
        "complained": 0.02 + np.outer(0.01 + 0.16 * (channel == 1), [0, 0.3, 1]),
    }
    logging = np.where(member[:, None], [0.3, 0.35, 0.35], [0.5, 0.25, 0.25])
    return Population(features, orders, logging, outcomes=outcomes)


def _outcomes(rng: Generator, drawn: Population, action: np.ndarray, reward: np.ndarray) -> dict[str, np.ndarray]:
    taken = np.arange(len(action)), action
    if_used = drawn.outcomes["coupon_cost"][taken] / drawn.means[taken] * rng.gamma(16, 1 / 16, len(action))
    events = {name: yes_no(rng, drawn.outcomes[name][taken]) for name in ("unsubscribed", "complained")}
    return {"coupon_cost": (reward * if_used).round(2), **events}
