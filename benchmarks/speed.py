"""Time and memory of the commands, as ratios measured in one run. Run nothing else meanwhile.

fnpg is timed with its start-up and file reading, the peers without.
"""

import os
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from measure import FNPG, Cost, command, timed
from page import ROOT, Benchmark, Table
from peers import PEERS, arguments

import fnpg_cli
from fnpg_cli.worlds.named import draw, population
from fnpg_cli.worlds.synthetic import nonlinear

SMALL_ROWS = 3000


def compare(table: Table, what: str, ours: float, other: float, unit: str, at_most: float) -> float:
    table.row(what, f"{ours:.3g}{unit}", f"{other:.3g}{unit}", f"{ours / other:.2f}", at_most)
    table.target(what, ours / other <= at_most)
    return ours / other


def fit(table: Table, folder: Path, rows: int, features: int, actions: int, peer: str | None = None) -> Cost:
    world, (log, policy, out) = nonlinear(features, actions), (folder / n for n in ("l.parquet", "p.pkl", "o.parquet"))
    drawn, truth = draw(world, rows), population(world)
    drawn.log.write_parquet(log)
    cost = command(FNPG, "fit", log, "-o", policy)
    if not peer:
        return cost
    (fitted_on, new), against = arguments(peer, drawn, truth.features), f"{rows:,} rows, against {peer}"
    decide, seconds = timed(lambda: PEERS[peer](*fitted_on))
    time = compare(table, f"fit, {against}", cost.seconds, seconds, " s", 3 if peer == "LightGBM" else 0.2)
    truth.features.write_parquet(folder / "new.parquet")
    command(FNPG, "predict", policy, folder / "new.parquet", "-o", out)
    regrets = truth.regret(pl.read_parquet(out)["action"]), truth.regret(np.array(world.actions)[decide(new)])
    regret = compare(table, f"regret, {against}", *regrets, "", 1)
    if peer == "LightGBM":
        predicting = command(FNPG, "predict", policy, log, "-o", out).seconds
        compare(table, f"predict, {against}", predicting, timed(lambda: decide(fitted_on[0]))[1], " s", 2)
        compare(table, f"peak of fit, {rows:,} rows, against 2 GB", cost.megabytes / 1000, 2, " GB", 1)
        table.headline = (
            f"**Speed.** {rows:,} rows take {cost.seconds:.0f} s and {cost.megabytes / 1000:.1f} GB on "
            f"{os.cpu_count()} cores: {time:.1f} times plain LightGBM's time, at {regret:.2f} times its regret."
        )
    return cost


def large(table: Table, folder: Path) -> None:
    starts = (FNPG, "--help"), (sys.executable, "-c", "import typer, rich.console")
    quickest = (min(command(*start).seconds for _ in range(10)) for start in starts)
    compare(table, "--help, against importing Typer and Rich", *quickest, " s", 2)
    base = fit(table, folder, 100_000, 30, 5, "EconML")
    larger = {
        "1,000,000 rows": fit(table, folder, 1_000_000, 30, 5, "LightGBM"),
        "300 features": fit(table, folder, 100_000, 300, 5),
        "50 actions": fit(table, folder, 100_000, 30, 50),
    }
    for name, cost in larger.items():
        compare(table, f"time at {name}, against the base", cost.seconds, base.seconds, " s", 12)
        compare(table, f"memory at {name}, against the base", cost.megabytes / 1000, base.megabytes / 1000, " GB", 12)
    sample = command(FNPG, "fit", ROOT / "sample_data/campaign.csv", "-o", folder / "p.pkl")
    table.sentences.append(f"The README's sample fit takes {sample.seconds:.1f} s.")


def small(table: Table) -> None:
    rng, plain = np.random.default_rng(0), draw("nonlinear", SMALL_ROWS).log

    def category(levels: int) -> np.ndarray:
        return np.char.add("v", rng.integers(levels, size=SMALL_ROWS).astype(str))

    logs = {
        "a category of 400 levels": plain.with_columns(town=category(400)),
        "12 categories of 30 levels": plain.with_columns(**{f"c{place}": category(30) for place in range(12)}),
        "60 features": draw(nonlinear(60, 4), SMALL_ROWS).log,
        "60 features and no propensities": draw(nonlinear(60, 4), SMALL_ROWS).log.drop("propensity"),
    }
    base = min(timed(partial(fnpg_cli.fit, plain, threads=1))[1] for _ in range(2))
    for name, log in logs.items():
        compare(table, name, timed(partial(fnpg_cli.fit, log, threads=1))[1], base, " s", 2.5)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the peers' own
    run, titles = Benchmark(__doc__, "speed", "awkward"), ("Ratio", "At most")
    if run.wants("speed"):
        with (
            tempfile.TemporaryDirectory() as scratch,
            run.table("speed", "Measure", "fnpg", "Reference", *titles) as table,
        ):
            large(table, Path(scratch))
    if run.wants("awkward"):
        with run.table("awkward", "With", "Time", "Plain log", *titles) as table:
            small(table)
    run.finish()
