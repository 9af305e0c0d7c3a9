"""Time and memory of the commands, as ratios measured in one run. Run nothing else meanwhile.

fnpg is timed with its start-up and file reading, the peers without.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import polars as pl
from measure import FNPG, Cost, command, finish, header, row, timed
from peers import PEERS, arguments

from fnpg_cli.worlds.named import draw, population
from fnpg_cli.worlds.synthetic import nonlinear

missed: list[str] = []


def compare(what: str, ours: float, other: float, unit: str, at_most: float) -> None:
    row(what, f"{ours:.3g}{unit}", f"{other:.3g}{unit}", f"{ours / other:.2f}", at_most)
    if ours / other > at_most:
        missed.append(what)


def fit(folder: Path, rows: int, features: int, actions: int, peer: str | None = None) -> Cost:
    world, (log, policy, out) = (
        nonlinear(features, actions),
        (folder / n for n in ("log.parquet", "p.pkl", "out.parquet")),
    )
    drawn, truth = draw(world, rows), population(world)
    drawn.log.write_parquet(log)
    cost = command(FNPG, "fit", log, "-o", policy)
    if peer:
        fitted_on, new = arguments(peer, drawn, truth.features)
        decide, seconds = timed(lambda: PEERS[peer](*fitted_on))
        compare(f"fit, {rows:,} rows, against {peer}", cost.seconds, seconds, " s", 3 if peer == "LightGBM" else 0.2)
        truth.features.write_parquet(folder / "new.parquet")
        command(FNPG, "predict", policy, folder / "new.parquet", "-o", out)
        regrets = truth.regret(pl.read_parquet(out)["action"]), truth.regret(np.array(world.actions)[decide(new)])
        compare(f"regret, {rows:,} rows, against {peer}", *regrets, "", 1)
        if peer == "LightGBM":
            predicting = command(FNPG, "predict", policy, log, "-o", out).seconds
            compare(
                f"predict, {rows:,} rows, against {peer}", predicting, timed(lambda: decide(fitted_on[0]))[1], " s", 2
            )
            compare(f"peak of fit, {rows:,} rows, against 2 GB", cost.megabytes / 1000, 2, " GB", 1)
    return cost


def main(folder: Path) -> None:
    warnings.simplefilter("ignore")  # the peers' own
    header("Measure", "fnpg", "Reference", "Ratio", "At most")
    starts = (FNPG, "--help"), (sys.executable, "-c", "import typer, rich.console")
    compare(
        "--help, against importing Typer and Rich",
        *(min(command(*s).seconds for _ in range(10)) for s in starts),
        " s",
        2,
    )
    base = fit(folder, 100_000, 30, 5, "EconML")
    larger = {
        "1,000,000 rows": fit(folder, 1_000_000, 30, 5, "LightGBM"),
        "300 features": fit(folder, 100_000, 300, 5),
        "50 actions": fit(folder, 100_000, 30, 50),
    }
    for name, cost in larger.items():
        compare(f"time at {name}, against the base", cost.seconds, base.seconds, " s", 12)
        compare(f"memory at {name}, against the base", cost.megabytes / 1000, base.megabytes / 1000, " GB", 12)
    sample = command(FNPG, "fit", Path(__file__).parents[1] / "sample_data/campaign.csv", "-o", folder / "p.pkl")
    print(f"\nThe base is 100,000 rows, 30 features, 5 actions. The README's sample fit takes {sample.seconds:.1f} s.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
    finish(missed)
