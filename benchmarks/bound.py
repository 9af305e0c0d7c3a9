"""Theorem 1 against the truth: the exact bound in the saturated world, and the estimated one for both classes."""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
from measure import finish, header, row, side_by_side

from fnpg_cli.core.cores import using
from fnpg_cli.diagnosis.bound import Gradients
from fnpg_cli.files.table import open_table
from fnpg_cli.jobs.diagnose import exact_for, population_of
from fnpg_cli.jobs.fit.describe import bound_of, expected_gains_of
from fnpg_cli.jobs.fit.setup import Setup
from fnpg_cli.jobs.fit.train import train
from fnpg_cli.learning.settings import Settings
from fnpg_cli.logs.read.logged import read_log
from fnpg_cli.logs.roles import Reading, Roles
from fnpg_cli.logs.survey.resolve import find_layout
from fnpg_cli.worlds.named import WORLDS, draw, population

PAPER_ROWS = (4000, 12_000, 40_000, 120_000)
ESTIMATED_ROWS = (1000, 10_000)


def trial(world: str, method: str, policy_class: str, entropy: float | None, rows: int, seed: int) -> dict:
    drawn, settings = draw(world, rows, seed), Settings(policy_class, method, entropy, seed=seed)
    with open_table([drawn.log]) as table:
        layout = find_layout(
            table,
            Reading(
                Roles(
                    features=tuple(drawn.features.columns),
                    cluster="household" if "household" in drawn.log.columns else None,
                )
            ),
        )
        log = read_log(table, layout)
    setup, truth = Setup.of(log, layout, settings), population(world, 10_000)
    with using(1) as cores:
        trained = train(log, setup, cores)
        run = trained.run
        estimated = bound_of(log, setup, trained, expected_gains_of(setup, trained), Gradients.of(trained.problem, run))
        exact = exact_for(trained, setup, drawn, truth, population_of(truth, layout))
    return {
        "soft_bound": exact.bound.soft_bound,
        "true_soft_regret": exact.soft_regret,
        "start_soft_regret": exact.start_soft_regret,
        "interior": run.interior,
        "estimated": estimated.soft_bound,
    }


def column(trials: list[dict], key: str) -> np.ndarray:
    return np.array([found[key] for found in trials])


def exact_bound(seeds: int, plot: Path | None) -> list[str]:
    header(
        "Class", "Rows a split", "Interior runs", "Covered", "Median bound / regret", "Start's regret", "Flowed regret"
    )
    missed, curves = [], {}
    for policy_class, rows in product(("linear", "tree"), PAPER_ROWS):
        trials = side_by_side(trial, [("saturated", "paper", policy_class, 0.1, rows, seed) for seed in range(seeds)])
        ratio = (column(trials, "soft_bound") / column(trials, "true_soft_regret"))[column(trials, "interior")]
        regrets = [column(trials, key).mean() for key in ("start_soft_regret", "true_soft_regret")]
        curves.setdefault(policy_class, []).append(regrets)
        cells = (
            f"{len(ratio)} of {seeds}",
            (ratio >= 1).sum(),
            f"{np.median(ratio):.1f}",
            *(f"{r:.5f}" for r in regrets),
        )
        row(policy_class, f"{rows // 4:,}", *cells)
        missed += [f"the exact bound for {policy_class} at {rows} rows"] * bool((ratio < 1).any())
    if plot:
        draw_rates(curves, plot)
    return missed


def draw_rates(curves: dict[str, list], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(curves), figsize=(9, 3.6), sharey=True, layout="constrained")
    sizes = np.array(PAPER_ROWS) // 4
    for axis, (policy_class, regrets) in zip(axes, curves.items(), strict=True):
        for name, regret in zip(("start", "flowed"), np.transpose(regrets), strict=True):
            slope, level = np.polyfit(np.log(sizes), np.log(regret), 1)
            (dots,) = axis.loglog(sizes, regret, "o", label=f"{name}: slope {slope:.2f}")
            axis.loglog(sizes, np.exp(level) * sizes**slope, color=dots.get_color(), linewidth=1)
        axis.set(title=f"{policy_class} class", xlabel="N, rows in each split")
        axis.legend(frameon=False)
    axes[0].set_ylabel("mean true soft regret")
    figure.savefig(path, dpi=90)


def estimated_bound(seeds: int) -> list[str]:
    """Over all the named worlds."""
    header("Method", "Class", "Rows", "Runs", "Covers", "Median bound / regret", "Upper quartile")
    missed = []
    for method, policy_class, rows in product(("debiased", "paper"), ("tree", "linear"), ESTIMATED_ROWS):
        cases = [(world, method, policy_class, None, rows, seed) for world in WORLDS for seed in range(seeds)]
        trials = side_by_side(trial, cases)
        ratio = column(trials, "estimated") / np.maximum(column(trials, "true_soft_regret"), 1e-12)
        covers, (median, quartile) = (ratio >= 1).mean(), np.quantile(ratio, [0.5, 0.75])
        row(method, policy_class, f"{rows:,}", len(ratio), f"{covers:.0%}", f"{median:,.0f}", f"{quartile:,.0f}")
        missed += [f"{method}, {policy_class}, {rows} rows"] * bool(
            covers < 0.9 or (policy_class == "tree" and median > 20)
        )
    return missed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=int, default=3, help="for the estimated bound; the exact one gets ten times more"
    )
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--estimated-only", action="store_true")
    arguments = parser.parse_args()
    missed = [] if arguments.estimated_only else exact_bound(10 * arguments.seeds, arguments.plot)
    finish(missed + estimated_bound(arguments.seeds))
