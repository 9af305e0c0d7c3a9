"""The intervals' widths as a fair trial grows, on one machine and on Dask."""

import logging
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl
from distributed import LocalCluster
from page import Benchmark, Table

import fnpg_cli

ROWS = (190_000, 250_000, 450_000, 600_000)  # on both sides of each size at which the way of fitting changes


def trial(rows: int, seed: int) -> tuple[pl.DataFrame, np.ndarray]:
    """The log, and each row's effect."""
    rng = np.random.default_rng(seed)
    x, treated = rng.normal(size=(rows, 6)), rng.random(rows) < 0.5
    effect = 0.05 + 0.1 * x[:, 0]
    reward = x[:, 1] + 0.5 * x[:, 2] + treated * effect + rng.normal(size=rows)
    return pl.DataFrame(x).with_columns(action=1 * treated, reward=reward, propensity=0.5), effect


def regression_width(log: pl.DataFrame) -> float:
    design = np.column_stack([log.select("action", pl.col("^column_.*$")).to_numpy(), np.ones(len(log))])
    squares = np.linalg.lstsq(design, log["reward"].to_numpy())[1][0]
    return 2 * 1.96 * np.sqrt(squares / len(log) * np.linalg.inv(design.T @ design)[0, 0])


def measure(table: Table, folder: Path, where: str, scheduler: str | None) -> None:
    (new, effect), widths = trial(200_000, 0), []
    for rows in ROWS:
        log = trial(rows, rows)[0]
        log.write_parquet(path := folder / "log.parquet")
        policy = fnpg_cli.fit(path, scheduler=scheduler)
        lift, found = policy.summary["lift"]["logging"], policy.summary["effects"]["1"]
        true = np.mean(((policy.predict(new)["action"] == "1").to_numpy() - 0.5) * effect)
        ratio = (found["upper"] - found["lower"]) / regression_width(log)
        widths.append(lift["upper"] - lift["lower"])
        span = "{lower:.4f} to {upper:.4f}".format(**lift)
        table.row(where, f"{rows:,}", f"{ratio:.2f}", f"{widths[-1]:.4f}", span, f"{true:.4f}")
        table.target(f"the effect at {rows:,} rows on {where}", ratio <= 1.1)
    table.target(f"ever narrower lifts on {where}", all(more <= fewer for fewer, more in pairwise(widths)))


if __name__ == "__main__":
    run = Benchmark(__doc__, "growth")
    titles = "Where", "Rows", "Effect's width / regression's", "Lift's width", "Lift", "True lift"
    with tempfile.TemporaryDirectory() as scratch, run.table("growth", *titles) as table:
        measure(table, Path(scratch), "one machine", None)
        options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
        with LocalCluster(n_workers=2, threads_per_worker=1, local_directory=scratch, **options) as cluster:
            measure(table, Path(scratch), "Dask", cluster.scheduler_address)
    run.finish()
