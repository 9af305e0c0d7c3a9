"""Peak memory and time of predict, evaluate and ingest at ten times the rows. Run nothing else meanwhile."""

import argparse
import tempfile
from pathlib import Path

from measure import FNPG, command, finish, header, row


def main(folder: Path, rows: int) -> list[str]:
    policy, missed = folder / "policy.pkl", []
    command(FNPG, "simulate", "linear", "--rows", 5000, "--seed", 1, "-o", folder / "small.parquet")
    command(FNPG, "fit", folder / "small.parquet", "--policy-class", "linear", "-o", policy)
    header("Command", "Input", f"MB at {rows:,}", f"MB at {10 * rows:,}", "Memory ratio", "Seconds", "Time ratio")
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
            peaks, seconds = (
                (f"{small.megabytes:.0f}", f"{large.megabytes:.0f}"),
                f"{small.seconds:.1f}, {large.seconds:.1f}",
            )
            row(name, source, *peaks, f"{memory:.2f}", seconds, f"{time:.1f}")
            missed += [f"{name} on {source}"] * (memory > 1.3 or time > 10)
    return missed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    with tempfile.TemporaryDirectory() as scratch:
        failures = main(Path(scratch), parser.parse_args().rows)
    finish(failures)
