"""Whether the figures can be trusted on a catalogue that changes, and whether ordered actions gain from --items.

For each seed, a policy is fitted on one month of the `catalogue` world and evaluated on the next, in which half the
items are new.
"""

import warnings

import numpy as np
import polars as pl
from measure import side_by_side
from page import Benchmark, Table

import fnpg_cli
from fnpg_cli.worlds.catalogue import Shop, as_log, true_value
from fnpg_cli.worlds.named import draw, population

_FITTED, _FRESH, _TRUTH, _DOSE_ROWS = 1500, 4000, 20_000, 5000
# name: the world, whether its propensities are logged, and the share of the seeds that it gets
CASES = {
    "logged propensities": (Shop(), True, 1),
    "estimated propensities": (Shop(), False, 0.3),
    "one ranking suits all": (Shop(personal=0), True, 0.5),
}


def trial(case: str, seed: int) -> list[float]:
    shop, logged, _ = CASES[case]
    old, fresh = (as_log(shop.draw(rows, 2 * seed + month)) for month, rows in enumerate((_FITTED, _FRESH)))
    old, fresh = (log if logged else log.drop("propensity") for log in (old, fresh))
    policy = fnpg_cli.fit(old, decision="decision", chosen="chosen", seed=seed, threads=1)
    fitted, found = policy.summary, fnpg_cli.evaluate(policy, fresh, seed=seed, threads=1)
    with warnings.catch_warnings(action="ignore"):
        months = (shop.draw(_TRUTH, 2 * seed + month, stream=1) for month in range(2))
        then, now = (true_value(rows, policy.predict(rows, threads=1)) for rows in months)
    return [
        found["value"]["lower"] <= now <= found["value"]["upper"],
        fitted["value"]["lower"] > then,
        *(summary["verdict"]["personalizing_pays"] for summary in (fitted, found)),
        not (fitted["verdict"]["trusted"] and found["verdict"]["trusted"]),
        found["new_item_share"],
    ]


def doses(seed: int) -> list[float]:
    drawn, truth = draw("doses", _DOSE_ROWS, seed), population("doses", 10_000)
    table = pl.DataFrame({"action": drawn.actions, "dose": list(map(float, drawn.actions))})
    policies = (fnpg_cli.fit(drawn.log, items=items, seed=seed, threads=1) for items in (None, table))
    return [truth.regret(policy.predict(truth.features, threads=1)["action"]) for policy in policies]


def honesty_rows(table: Table, seeds: int) -> None:
    for case, (shop, _, share) in CASES.items():
        trials = side_by_side(trial, [(case, seed) for seed in range(round(share * seeds))])
        covers, flatters, *claims, withdrawn, _ = rates = np.mean(trials, axis=0)
        table.row(case, len(trials), *(f"{rate:.1%}" for rate in rates))
        table.target(f"coverage with {case}", covers >= 0.93)
        table.target(f"fit's lower limit with {case}", flatters <= 0.05)
        table.target(f"withdrawals with {case}", withdrawn <= 0.03)
        if not shop.personal:
            table.target("false claims", max(claims) <= 0.05)


if __name__ == "__main__":
    run = Benchmark(__doc__, "catalogue-honesty", "doses", seeds=200)
    if run.wants("catalogue-honesty"):
        titles = "Fresh log's interval covers", "Fit's lower limit too high", "Personalizing claimed by fit"
        titles += "On the fresh log", "Verdict withdrawn", "Decisions for new items"
        with run.table("catalogue-honesty", "Case", "Seeds", *titles) as table:
            honesty_rows(table, run.given.seeds)
    if run.wants("doses"):
        without, with_items = np.transpose(side_by_side(doses, [(n,) for n in range(max(run.given.seeds // 20, 1))]))
        titles = "Regret without --items", "With the dose as the only feature", "Seeds in which that is lower"
        with run.table("doses", "Seeds of doses", *titles) as table:
            table.row(len(without), f"{without.mean():.3f}", f"{with_items.mean():.3f}", (with_items < without).sum())
            table.target("no more regret with --items", with_items.mean() <= without.mean())
    run.finish()
