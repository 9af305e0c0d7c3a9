"""Theorem 1 against the truth: the exact bound in the saturated world, and the estimated one for both classes."""

from itertools import product
from pathlib import Path

import numpy as np
from measure import side_by_side
from page import PAGE, Benchmark, Table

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


def exact_bound(table: Table, seeds: int) -> dict[str, list]:
    """Returns each class's regrets, at the start and after the flow."""
    curves = {}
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
        table.row(policy_class, f"{rows // 4:,}", *cells)
        table.target(f"the bound for the {policy_class} class at {rows // 4:,} rows", (ratio >= 1).all())
    return curves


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


def estimated_bound(table: Table, seeds: int) -> None:
    """Over all the named worlds whose rewards are known."""
    worlds = [name for name in WORLDS if name != "churn"]
    for method, policy_class, rows in product(("debiased", "paper"), ("tree", "linear"), ESTIMATED_ROWS):
        cases = [(world, method, policy_class, None, rows, seed) for world in worlds for seed in range(seeds)]
        trials = side_by_side(trial, cases)
        ratio = column(trials, "estimated") / np.maximum(column(trials, "true_soft_regret"), 1e-12)
        covers, (median, quartile) = (ratio >= 1).mean(), np.quantile(ratio, [0.5, 0.75])
        cells = len(ratio), f"{covers:.0%}", f"{median:,.0f}", f"{quartile:,.0f}"
        table.row(method, policy_class, f"{rows:,}", *cells)
        tight = policy_class != "tree" or median <= 20
        table.target(f"{method} with the {policy_class} class at {rows:,} rows", covers >= 0.9 and tight)


if __name__ == "__main__":
    run = Benchmark(__doc__, "exact-bound", "estimated-bound", seeds=3)
    if run.wants("exact-bound"):
        titles = "Interior runs", "Covered", "Median bound / regret", "Start's regret", "Flowed regret"
        with run.table("exact-bound", "Class", "Rows a split", *titles) as table:
            curves = exact_bound(table, 10 * run.given.seeds)
        if run.writes:
            draw_rates(curves, PAGE.with_name("regret-rate.png"))
    if run.wants("estimated-bound"):
        titles = "Runs", "Covers", "Median bound / regret", "Upper quartile"
        with run.table("estimated-bound", "Method", "Class", "Rows", *titles) as table:
            estimated_bound(table, run.given.seeds)
    run.finish()
