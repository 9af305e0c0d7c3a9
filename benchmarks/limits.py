"""Constrained policies against the exact linear-programming allocation, on fresh rows with known rewards.

Gain is net value above the best allocation that keeps the same limits but ignores the features.
"""

import numpy as np
from measure import side_by_side
from page import Benchmark
from scipy import sparse
from scipy.optimize import linprog

import fnpg_cli
from fnpg_cli.constraints.guardrails import Guardrail
from fnpg_cli.constraints.limits import Limits
from fnpg_cli.worlds.named import WORLDS, draw, population

TREATED = WORLDS["uplift"].actions[1]
OFFERS = {"discount": 2.0, "free shipping": 1.0, "loyalty points": 0.5}
PAID = {"cost_column": "coupon_cost", "reward_value": 25, "outcome": ["unsubscribed", "complained"]}
CASES = [
    ("uplift", "capacity", {"capacity": {TREATED: 0.2}}),
    ("uplift", "budget", {"cost": {TREATED: 0.02}, "budget": 0.002}),
    ("campaign", "budget", {"cost": OFFERS, "budget": 0.4}),
    (
        "campaign",
        "budget and capacities",
        {"cost": OFFERS, "budget": 0.5, "capacity": {"loyalty points": 0.1, "discount": 0.15}},
    ),
    ("coupons", "none, with a cost column", PAID),
    ("coupons", "budget on the cost column", PAID | {"budget": 0.8}),
    ("coupons", "one guardrail", PAID | {"guardrail": ["unsubscribed<=0.025"]}),
    ("coupons", "two guardrails", PAID | {"guardrail": ["unsubscribed<=0.025", "complained<=0.03"]}),
    (
        "coupons",
        "budget and two guardrails",
        PAID | {"budget": 0.9, "guardrail": ["unsubscribed<=0.022", "complained<=0.03"]},
    ),
]


def best_allocation(gains: np.ndarray, use: np.ndarray, bounds: np.ndarray) -> float:
    """`use` is (rows, limits, actions), or one row for all."""
    rows, actions = gains.shape
    one_each = sparse.kron(sparse.eye(rows), np.ones(actions))
    by_cell = np.broadcast_to(use, (rows, *use.shape[1:])).transpose(1, 0, 2).reshape(len(bounds), gains.size)
    return -linprog(-gains.ravel(), by_cell, rows * bounds, one_each, np.ones(rows)).fun / rows


def trial(world: str, options: dict, rows: int, seed: int) -> tuple[float, float]:
    truth, policy = (
        population(world, 20_000),
        fnpg_cli.fit(draw(world, rows, seed).log, seed=seed, threads=1, **options),
    )
    paid = {key: options.get(key) for key in ("reward_value", "cost_column")}
    limits = Limits.of(truth.actions, options.get("cost"), options.get("capacity"), options.get("budget"), **paid)
    guardrails = [Guardrail.parse(text) for text in options.get("guardrail", ())]
    limits = limits.with_guardrails(guardrails, dict.fromkeys(truth.outcomes, np.nan))
    gains = truth.means - limits.costs - truth.outcomes.get(paid["cost_column"], 0) / (paid["reward_value"] or 1)
    use = np.zeros((len(gains), len(limits), len(truth.actions))) + limits.usage
    for place, limit in enumerate(limits):
        use[:, place] += limit.sign * truth.outcomes.get(limit.column, 0)
    choice = np.array([truth.actions.index(action) for action in policy.predict(truth.features, threads=1)["action"]])
    constant = best_allocation(gains.mean(axis=0, keepdims=True), use.mean(axis=0, keepdims=True), limits.bounds)
    value, used = gains[np.arange(len(choice)), choice].mean(), use[np.arange(len(choice)), :, choice]
    # The log's own error, as fit reports it, and that of the fresh rows
    reported = np.array(
        [(limit["use"]["upper"] - limit["use"]["lower"]) / 3.92 for limit in policy.summary["limits"].values()]
    )
    over = (used.mean(axis=0) - limits.bounds) / np.hypot(reported, used.std(axis=0) / np.sqrt(len(choice)))
    return (value - constant) / (best_allocation(gains, use, limits.bounds) - constant), over.max(initial=-np.inf)


if __name__ == "__main__":
    run = Benchmark(__doc__, "limits", rows=40_000, seeds=4)
    titles = "Share of the exact gain", "Worst seed", "Largest overshoot, in errors"
    with run.table("limits", "World", "Limits", *titles) as table:
        for world, limits, options in CASES:
            cases = [(world, options, run.given.rows, seed) for seed in range(run.given.seeds)]
            gain, over = np.transpose(side_by_side(trial, cases))
            overshoot = f"{over.max():+.1f}" if np.isfinite(over.max()) else ""
            table.row(world, limits, f"{gain.mean():.1%}", f"{gain.min():.1%}", overshoot)
            table.target(f"{limits} on {world}", gain.mean() >= 0.85 and over.max() <= 3)
    run.finish()
