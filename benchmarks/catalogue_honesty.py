"""Whether the figures can be trusted on a catalogue that changes, and whether ordered actions gain from --items.

For each seed, a policy is fitted on one month of the `catalogue` world and evaluated on the next, in which half the
items are new.
"""

import argparse
import warnings

import numpy as np
import polars as pl
from measure import finish, header, row, side_by_side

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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    seeds, missed = parser.parse_args().seeds, []
    header(
        *("Case", "Seeds", "Fresh log's interval covers", "Fit's lower limit too high"),
        *("Personalizing claimed by fit", "On the fresh log", "Verdict withdrawn", "Decisions for new items"),
    )
    for case, (shop, _, share) in CASES.items():
        count = round(share * seeds)
        covers, flatters, *claims, withdrawn, new = np.mean(
            side_by_side(trial, [(case, seed) for seed in range(count)]), 0
        )
        row(case, count, *(f"{rate:.1%}" for rate in (covers, flatters, *claims, withdrawn, new)))
        targets = {"coverage": covers >= 0.93, "fit's lower limit": flatters <= 0.05, "withdrawals": withdrawn <= 0.03}
        targets["false claims"] = bool(shop.personal) or max(claims) <= 0.05
        missed += [f"{name} with {case}" for name, met in targets.items() if not met]
    without, with_items = np.transpose(side_by_side(doses, [(seed,) for seed in range(max(seeds // 20, 1))]))
    header(
        "Seeds of doses", "Regret without --items", "With the dose as the only feature", "Seeds in which that is lower"
    )
    row(len(without), f"{without.mean():.3f}", f"{with_items.mean():.3f}", int((with_items < without).sum()))
    finish(missed + ["doses"] * bool(with_items.mean() > without.mean()))
