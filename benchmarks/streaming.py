"""Peak memory and time of predict, evaluate and ingest at ten times the rows. Run nothing else meanwhile."""

import tempfile
from pathlib import Path

from measure import FNPG, command
from page import Benchmark, Table


def main(table: Table, folder: Path, rows: int) -> None:
    policy = folder / "policy.pkl"
    command(FNPG, "simulate", "linear", "--rows", 5000, "--seed", 1, "-o", folder / "small.parquet")
    command(FNPG, "fit", folder / "small.parquet", "--policy-class", "linear", "-o", policy)
    for suffix, piped in (("parquet", False), ("csv", True)):
        logs = [folder / f"{size}.{suffix}" for size in (rows, 10 * rows)]
        for log in logs:
            command(FNPG, "simulate", "linear", "--rows", log.stem, "-o", log)
        jobs = {
            "predict": (policy, "-o", folder / f"out.{suffix}"),
            "evaluate": (policy,),
            "ingest": ("-o", folder / "clean.parquet"),
        }
        for name, words in jobs.items():
            small, large = (command(FNPG, name, *words, "-" if piped else log, stdin=log) for log in logs)
            memory, time = large.megabytes / small.megabytes, large.seconds / small.seconds
            source = "CSV on standard input" if piped else "Parquet file"
            peaks = f"{small.megabytes:.0f}", f"{large.megabytes:.0f}"
            table.row(name, source, *peaks, f"{memory:.2f}", f"{small.seconds:.1f}, {large.seconds:.1f}", f"{time:.1f}")
            table.target(f"{name} on {source}", memory <= 1.3 and time <= 10)


if __name__ == "__main__":
    run = Benchmark(__doc__, "streaming", rows=1_000_000)
    sizes = f"MB at {run.given.rows:,}", f"MB at {10 * run.given.rows:,}"
    titles = "Command", "Input", *sizes, "Memory ratio", "Seconds", "Time ratio"
    with tempfile.TemporaryDirectory() as scratch, run.table("streaming", *titles) as table:
        main(table, Path(scratch), run.given.rows)
    run.finish()
