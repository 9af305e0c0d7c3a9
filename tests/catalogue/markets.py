"""A small market whose right answer is known: an item is worth x * size, and every fifth one has a hidden bonus."""

import warnings
from functools import cache

import numpy as np
import polars as pl

import fnpg_cli
from fnpg_cli.core.arrays import drawn, masked, softmax

LONG = {"decision": "visit", "chosen": "shown"}
FLAGS = "--decision", "visit", "--chosen", "shown"
OUTCOMES = "shown", "reward", "propensity"


def items(first=0, count=30):
    number = np.arange(first, first + count)
    colour = np.array(["red", "blue", "green"])[number % 3]
    return pl.DataFrame(
        {"action": [f"i{item}" for item in number], "size": np.sin(7.0 * number).round(2), "colour": colour}
    )


def offers(decisions, seed=0, first=0, count=30, slots=(1, 5), personal=1.0, habit=0.0):
    """The long form, with each candidate's `mean`. The log prefers near items, and by `habit` those that suit z."""
    rng, table = np.random.default_rng(seed), items(first, count)
    item = rng.random((decisions, count)).argsort(axis=1)[:, : slots[1]]
    offered = np.arange(slots[1]) < rng.integers(slots[0], slots[1] + 1, (decisions, 1))
    (x, z), size = rng.normal(size=(2, decisions, 1)).round(2), table["size"].to_numpy()[item]
    distance = rng.random(item.shape).round(2)
    mean = (personal * x + 0.5) * size + ((first + item) % 5 == 0) + z
    logging = softmax(masked(habit * z * size - distance, offered))
    shown = np.arange(slots[1]) == drawn(logging, rng.random(decisions))[:, None]
    columns = {"visit": np.arange(decisions)[:, None], "item": item, "x": x, "z": z, "distance": distance, "mean": mean}
    columns |= {"shown": shown, "reward": (mean + 0.5 * rng.normal(size=item.shape)).round(2), "propensity": logging}
    rows = pl.DataFrame({name: np.broadcast_to(values, item.shape)[offered] for name, values in columns.items()})
    return (
        rows.drop("item")
        .hstack(table[rows["item"]])
        .with_columns(pl.when("shown").then(pl.col("reward", "propensity")))
    )


def log(*arguments, **options):
    return offers(*arguments, **options).drop("mean")


def wide(decisions, seed=0):
    """A row for each decision, which was among all of eight items."""
    return log(decisions, seed, count=8, slots=(8, 8)).filter("shown").select("x", "z", "action", *OUTCOMES[1:])


@cache
def policy(name):
    if name == "wide":
        rows = wide(400).with_columns(**{f"may_i{item}": pl.lit(True) for item in range(8)})
        rows = rows.with_columns(may_i5=(pl.col("z") > -1) | (pl.col("action") == "i5"))
        return fnpg_cli.fit(rows, items=items(count=8), eligible="may_", capacity={"i0": 0.1}, adjust="z")
    limits = {"capacity": {"i0": 0.02}, "cost": {"i5": 0.2, "i10": 0.4}, "budget": 0.02}
    return fnpg_cli.fit(log(1200), **LONG, **({"policy_class": "linear", **limits} if name == "limited" else {}))


def quietly(call, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return call(*arguments, **options)


def value(rows, decisions):
    return rows.join(decisions, on=["visit", "action"], how="semi")["mean"].mean()


def best_value(rows):
    return rows.group_by("visit").agg(pl.max("mean"))["mean"].mean()
