"""Where rewards are not in yet: do the intervals hold, and what do the stand-ins cost?"""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from measure import FNPG, command, side_by_side
from page import Benchmark, Table
from pending_worlds import HORIZON, durations, hastened, unanswered

import fnpg_cli

CASES = {  # the world, and further roles
    "mean time": (durations, {}),
    "mean time, propensities estimated": (durations, {"propensity": "estimate", "ignore": "propensity"}),
    "chance of the event": (partial(durations, chance=True), {}),
    "missing rewards": (unanswered, {}),
}
KINDS = "Fit's effect covers", "Fit's lift", "A fresh log's effect", "A fresh log's lift"
ROWS = 5_000, 30_000, 200_000, 1_000_000


def inside(interval: dict, truth: float) -> bool:
    return interval["lower"] <= truth <= interval["upper"]


def coverage(name: str, seed: int) -> list[bool]:
    warnings.simplefilter("ignore")
    world, roles = CASES[name]
    drawn, fresh, everyone = (world(rows, 3 * seed + k) for k, rows in enumerate((2000, 2000, 50_000)))
    policy = fnpg_cli.fit(drawn.log, control="no", threads=1, **drawn.roles, **roles)
    lift, both = everyone.lift(policy), (policy.summary, fnpg_cli.evaluate(policy, fresh.log, threads=1))
    pairs = [(inside(said["effects"]["yes"], everyone.effect), inside(said["lift"]["logging"], lift)) for said in both]
    return [*pairs[0], *pairs[1], not policy.summary["verdict"]["trusted"]]


def gate(seed: int, gain: float) -> list[bool]:
    """Whether giving the offer to all passes the gate: with --since, and with what has come in taken as final."""
    warnings.simplefilter("ignore")
    drawn, asked = hastened(6000, seed, gain), {"against": "always=no", "require_lift": 0, "threads": 1}
    so_far = drawn.log.with_columns(reward=pl.col("bought_at").is_not_null()).drop("bought_at", "shown_at")
    logs = (drawn.log, drawn.roles), (so_far, {})
    return [fnpg_cli.evaluate("always=yes", log, **roles, **asked)["gate"]["met"] for log, roles in logs]


def costs(table: Table, folder: Path) -> None:
    command(FNPG, "simulate", "churn", "--rows", 500, "-o", first := folder / "first.parquet")
    command(FNPG, "fit", first, "--reward", "days", "-o", folder / "policy.pkl")  # to warm the machine's caches
    per_row = []
    for rows in ROWS:
        drawn, output = durations(rows, 0), ("-o", folder / "policy.pkl")
        drawn.log.write_parquet(cut := folder / "cut.parquet")
        drawn.log.drop("event").with_columns(reward=drawn.complete).write_parquet(whole := folder / "whole.parquet")
        known = command(FNPG, "fit", whole, *output)
        pending = command(FNPG, "fit", cut, *output, "--event", "event", "--horizon", HORIZON)
        ratio = pending.seconds / known.seconds
        figures = f"{known.seconds:.1f}", f"{pending.seconds:.1f}", f"{ratio:.2f}"
        table.row(f"{rows:,}", *figures, f"{known.megabytes:,.0f}", f"{pending.megabytes:,.0f}")
        table.target(f"time at {rows:,} rows", ratio <= 2)
        per_row.append(pending.megabytes / rows)
    table.target("memory for each row", per_row == sorted(per_row, reverse=True))


if __name__ == "__main__":
    run = Benchmark(__doc__, "pending", "hastened", "pending-cost", seeds=200)
    seeds = range(run.given.seeds)
    if run.wants("pending"):
        with run.table("pending", "Value", *KINDS, "Verdict withdrawn") as table:
            for name in CASES:
                shares = np.mean(side_by_side(coverage, [(name, seed) for seed in seeds]), axis=0)
                table.row(name, *(f"{share:.1%}" for share in shares))
                table.target(f"coverage for the {name}", shares[: len(KINDS)].min() >= 0.93)
    if run.wants("hastened"):
        with run.table(
            "hastened", "The offer", "Seeds", "Passes the gate with --since", "With the rewards so far"
        ) as table:
            for words, gain, some in ("only hastens purchases", 0, seeds), ("adds 5 buyers in 100", 0.05, seeds[::5]):
                shares = np.mean(side_by_side(gate, [(seed, gain) for seed in some]), axis=0)
                table.row(words, len(some), *(f"{share:.1%}" for share in shares))
                if not gain:
                    table.target("false gains", shares[0] <= 0.05)
    if run.wants("pending-cost"):
        titles = "Rows", "Seconds, all known", "With --event", "Ratio", "MB, all known", "With --event"
        with tempfile.TemporaryDirectory() as scratch, run.table("pending-cost", *titles) as table:
            costs(table, Path(scratch))
    run.finish()
