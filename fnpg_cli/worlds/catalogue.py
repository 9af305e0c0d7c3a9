"""A shop recommends one of a few products to each visitor, and its products come and go. The reward is a click.

The log has a row for each candidate. The seed is the month, so the next seed has some of the same products and some
that are new.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import ndtri

from fnpg_cli.core.arrays import drawn, masked, sigmoid, softmax
from fnpg_cli.core.randomness import uniform
from fnpg_cli.worlds.world import TrueValues, World, rounded, yes_no

_DEPARTMENTS, _DEVICES = ("books", "garden", "kitchen", "sport", "toys"), ("phone", "laptop", "tablet")
_TASTES = 3  # hidden likings, of which the shop has a measure for each visitor and each product
_DAYS, _DAYS_ON_SALE = 30, 60
_EXPLORING = 0.4  # of the old rule's probability is spread evenly
_BATCH_ROWS = 500_000
_SHOP_DECISIONS = 50_000  # of its truth, as many as a world's rows

ROLES = ("chosen", "reward", "propensity")


@dataclass(frozen=True)
class Shop(World):
    name: str = "catalogue"
    description: str = "products that come and go, with a row for each candidate; fit with --decision and --chosen"
    on_sale: int = 200  # products at any time
    candidates: tuple[int, int] = (4, 8)  # least and most
    personal: float = 1.0  # times the usual difference between visitors' preferences

    def batches(self, decisions: int, seed: int, stream: int = 0) -> Iterator[pl.DataFrame]:
        """With each candidate's true `mean` and `logging` probability. Another `stream` has other visitors."""
        size = max(_BATCH_ROWS // self.candidates[1], 1)
        for start in range(0, decisions, size):
            rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, start)))
            number = np.arange(start, min(start + size, decisions))
            yield self._rows(rng, number, _DAYS * (seed + number / decisions))

    def draw(self, decisions: int, seed: int, stream: int = 0) -> pl.DataFrame:
        return pl.concat(self.batches(decisions, seed, stream))

    def logs(self, rows: int, seed: int) -> Iterator[tuple[pl.DataFrame, int]]:
        return ((as_log(batch), batch["decision"].n_unique()) for batch in self.batches(rows, seed))

    def truth(self, rows: int, seed: int) -> tuple[pl.DataFrame, TrueValues]:
        """On other visitors of the same month."""
        truth = self.draw(_SHOP_DECISIONS, seed, stream=1).drop(ROLES)
        return truth, TrueValues(
            logging=float((truth["mean"] * truth["logging"]).sum()) / _SHOP_DECISIONS,
            best_constant=true_value(truth, best_fixed_ranking(truth)),
            best=true_value(truth, best_by(truth, pl.col("mean"))),
            best_constant_action=None,
            features=as_log(truth).columns[2:],
            actions=truth["action"].unique().sort().to_list(),
        )

    def _rows(self, rng: np.random.Generator, number: np.ndarray, day: np.ndarray) -> pl.DataFrame:
        rows, (least, most) = len(number), self.candidates
        stretch = self.on_sale // most  # a candidate from each, so that none comes twice
        rank = rng.permuted(np.arange(most) * stretch + rng.integers(stretch, size=(rows, most)), axis=1)
        item = (day * self.on_sale / _DAYS_ON_SALE).astype(np.int64)[:, None] + rank
        offered = np.arange(most) < rng.integers(least, most + 1, (rows, 1))
        department, (cost, stars, luck, *styles) = (5 * uniform(item, 0)).astype(np.intp), _traits(item)
        price, rating = np.exp(3.2 + 0.6 * cost).round(2), np.clip(4 + 0.5 * stars, 1, 5).round(1)
        listed = (self.on_sale - rank) * _DAYS_ON_SALE // self.on_sale
        age = rng.integers(18, 80, (rows, 1))
        device = rng.choice(3, (rows, 1), p=[0.55, 0.35, 0.1])
        member = rng.random((rows, 1)) < 0.3
        basket, tastes = rng.lognormal(3.4, 0.5, (rows, 1)).round(2), rng.standard_normal((_TASTES, rows, 1)).round(2)
        liking = 0.35 * np.sum(tastes * styles, axis=0) - 0.9 * np.maximum(np.log(price / basket), 0)
        liking += 0.7 * (department == 1) * (age > 50) + 0.6 * (department == 4) * (abs(age - 35) < 8)
        logit = -2 + 0.4 * member - 0.2 * (device == 0) + 0.7 * (rating - 4) - listed / 120 + 0.25 * luck
        mean = rounded(sigmoid(logit + self.personal * liking))
        logging = (1 - _EXPLORING) * softmax(masked(1.5 * rating - cost / 2, offered))
        logging = rounded(logging + _EXPLORING * offered / offered.sum(axis=1, keepdims=True))
        chosen = np.arange(most) == drawn(logging, rng.random(rows))[:, None]
        columns = {"decision": number[:, None], "action": item, "age": age, "device": device, "member": member}
        columns |= {"usual_basket": basket, **{f"taste_{place + 1}": taste for place, taste in enumerate(tastes)}}
        columns |= {"department": department, "price": price, "rating": rating, "days_listed": listed}
        columns |= {f"style_{place + 1}": style for place, style in enumerate(styles)}
        columns |= {"chosen": chosen, "reward": yes_no(rng, mean[chosen])[:, None], "propensity": logging}
        columns |= {"mean": mean, "logging": logging}
        frame = pl.DataFrame({name: np.broadcast_to(values, item.shape)[offered] for name, values in columns.items()})
        return frame.with_columns(
            pl.when("chosen").then(pl.col("reward", "propensity")),
            action="p" + pl.col("action").cast(pl.String),
            device=pl.Series(_DEVICES).gather(frame["device"]),
            department=pl.Series(_DEPARTMENTS).gather(frame["department"]),
        )


def _traits(item: np.ndarray) -> np.ndarray:
    """Normal numbers that follow from the product alone."""
    return np.array([ndtri(uniform(item, seed)).round(2) for seed in range(1, 4 + _TASTES)])


def as_log(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.drop("mean", "logging")


def true_value(rows: pl.DataFrame, decisions: pl.DataFrame) -> float:
    """Of one `decision` and `action` for each of the rows' decisions."""
    return float(np.mean(rows.join(decisions, on=["decision", "action"], how="semi")["mean"].to_numpy()))


def true_regret(rows: pl.DataFrame, decisions: pl.DataFrame) -> float:
    """0 for the best candidate of every decision, 1 for one drawn evenly."""
    best, even = rows.group_by("decision").agg(best=pl.max("mean"), even=pl.mean("mean")).drop("decision").mean().row(0)
    return float((best - true_value(rows, decisions)) / (best - even))


def best_by(rows: pl.DataFrame, score: pl.Expr) -> pl.DataFrame:
    return rows.with_columns(score=score).group_by("decision").agg(pl.col("action").get(pl.col("score").arg_max()))


def best_fixed_ranking(rows: pl.DataFrame) -> pl.DataFrame:
    """The decisions of ranking the products by their mean reward."""
    return best_by(rows, pl.mean("mean").over("action"))
