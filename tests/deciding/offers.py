"""A log with every kind of feature, and policies fitted on it with and without limits."""

from functools import cache

import numpy as np
import polars as pl

import fnpg_cli

ACTIONS = ("none", "mail 10", "mail 2", "call")
OPTIONS = {
    "tree": {},
    "linear": {"policy_class": "linear", "cost": {"call": 0.2, "mail 2": 0.1}, "budget": 0.05},
    "limited": {"capacity": {"call": 0.1, "mail 2": 0.3}, "eligible": "may_"},
    "guardrail": {"policy_class": "linear", "guardrail": "annoyed<=0.2"},
}


def customers(rows, seed=0):
    rng = np.random.default_rng(seed)
    age, spend, town = rng.normal(size=rows).round(2), rng.normal(size=rows).round(2), rng.integers(12, size=rows)
    frame = pl.DataFrame(
        {"age": age, "spend": np.where(rng.random(rows) < 0.2, np.nan, spend), "member": age + spend > 0}
    )
    allowed = {f"may_{action}": (rng.random(rows) < 0.8) | (action == "none") for action in ACTIONS}
    return frame.with_columns(town=pl.Series([f"town {number}" for number in town]), **allowed)


def log(rows=1500):
    rng, frame = np.random.default_rng(1), customers(rows)
    allowed = frame.select(f"may_{action}" for action in ACTIONS).to_numpy()
    action, age, spend = (rng.random(allowed.shape) * allowed).argmax(axis=1), frame["age"], frame["spend"]
    means = np.column_stack([0 * age, age > 0.3, spend.fill_nan(1), 1.5 * frame["town"].str.contains("[137]")])
    return frame.with_columns(
        action=np.array(ACTIONS)[action],
        reward=means[np.arange(rows), action] + 0.3 * rng.normal(size=rows),
        propensity=1 / allowed.sum(axis=1),
        annoyed=(action == 3) * (age.to_numpy() > -0.5) * 1.0,
    )


@cache
def policy(name):
    return fnpg_cli.fit(log(), features="age,spend,member,town", **OPTIONS[name])


def chances(decisions):
    return decisions.select("^p_.*$").to_numpy()
