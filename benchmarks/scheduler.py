"""Fit on four worker processes a log that none of them could hold, from shards sorted by action."""

import logging
import os
import tempfile
from pathlib import Path

from distributed import LocalCluster
from measure import FNPG, command
from page import Benchmark, Table

import fnpg_cli
from fnpg_cli.worlds.named import population
from fnpg_cli.worlds.synthetic import nonlinear
from fnpg_cli.worlds.world import batches


def main(table: Table, folder: Path, rows: int, features: int, limit: float) -> None:
    world, parts, policy = nonlinear(features, 4), folder / "parts", folder / "policy.pkl"
    parts.mkdir()
    size = 0
    for number, batch in enumerate(batches(world, rows, 0)):
        size += batch.log.estimated_size()
        for (action,), shard in batch.log.group_by("action"):
            shard.write_parquet(parts / f"{action}-{number}.parquet")
    truth, regrets, seconds = population(world), [], []

    def fit(where: str, *flags: str) -> None:
        cost, fitted = command(FNPG, "fit", parts, "-o", policy, *flags), fnpg_cli.load(policy)
        chosen, summary = fitted.predict(truth.features)["action"], fitted.summary
        regrets.append(truth.regret(chosen))
        seconds.append(cost.seconds)
        sizes = f"{cost.seconds:.0f}", f"{cost.megabytes:.0f}", f"{policy.stat().st_size / 1e6:.2f}"
        value = "{lower:.3f} to {upper:.3f}".format(**summary["value"])
        table.row(where, summary["partitions"], *sizes, f"{regrets[-1]:.4f}", value, f"{truth.value(chosen):.3f}")

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR, "local_directory": folder}
    with LocalCluster(n_workers=4, threads_per_worker=1, memory_limit=int(limit), **options) as cluster:
        fit("four workers", "--scheduler", cluster.scheduler_address)
    fit("one machine")
    regret, time = regrets[0] / regrets[1], seconds[0] / seconds[1]
    table.sentences += [
        f"The log takes {size / 1e9:.2f} GB as a Polars frame, and a worker may take {limit / 1e9:.2f} GB.",
        f"Dask has {regret:.2f} times the regret of one machine, in {time:.2f} times the time.",
        f"It spends {seconds[0] * os.cpu_count() / rows * 1000:.2f} core-milliseconds on a row.",
    ]
    table.target("a log larger than a worker", size > limit)
    table.target("regret", regret <= 1.15)
    table.target("time", time <= 2.5)


if __name__ == "__main__":
    run = Benchmark(__doc__, "scheduler", rows=2_000_000, features=150, worker_gb=1.1)
    titles = "Where", "Partitions", "Seconds", "Peak MB of the command", "Policy MB", "Regret", "Value", "True value"
    with tempfile.TemporaryDirectory() as scratch, run.table("scheduler", *titles) as table:
        main(table, Path(scratch), run.given.rows, run.given.features, run.given.worker_gb * 1e9)
    run.finish()
