"""Regret of fnpg's default beside its peers' on the simulated worlds: 0 is the oracle, 1 is random choice."""

import warnings
from pathlib import Path

import numpy as np
from measure import side_by_side
from page import PAGE, Benchmark
from peers import PEERS, arguments

from fnpg_cli.core.cores import using
from fnpg_cli.files.table import open_table
from fnpg_cli.jobs.fit.setup import Setup
from fnpg_cli.jobs.fit.train import train
from fnpg_cli.learning.settings import Settings
from fnpg_cli.logs.read.logged import read_log
from fnpg_cli.logs.read.new_rows import feature_batches
from fnpg_cli.logs.roles import Reading, Roles
from fnpg_cli.logs.survey.resolve import find_layout
from fnpg_cli.models.terms import Outputs
from fnpg_cli.worlds.named import draw, population

TASKS = [
    *(("campaign", 1000), ("campaign", 8000), ("linear", 5000), ("nonlinear", 1000), ("nonlinear", 10_000)),
    *(("saturated", 3000), ("null", 5000), ("rare", 30_000), ("poor-overlap", 10_000), ("heavy-tails", 20_000)),
    *(("interaction", 5000), ("many-actions", 10_000), ("doses", 5000), ("missing", 5000)),
]


def own_choices(drawn, truth, seed: int, policy_class: str = "tree", adjust: tuple = ()) -> dict[str, np.ndarray]:
    """What `fnpg fit` and `fnpg predict` decide, and what they would decide if the flow were skipped."""
    with open_table([drawn.log]) as table, open_table([truth.features]) as new:
        layout = find_layout(table, Reading(Roles(adjust=adjust)))
        log, x = read_log(table, layout), np.concatenate([batch.x for batch in feature_batches(new, layout)])
    setup = Setup.of(log, layout, Settings(policy_class, seed=seed))
    with using(1) as cores:
        trained = train(log, setup, cores)
    outputs = Outputs(x, setup.design.expand(x))
    functions = {"fnpg": trained.policy.logits, "Start alone": trained.policy.start}
    logits = {
        name: function(x, outputs.dense, outputs) + trained.problem.penalty for name, function in functions.items()
    }
    return {name: np.array(log.actions)[values.argmax(axis=1)] for name, values in logits.items()}


def trial(world: str, rows: int, seed: int, peers: tuple[str, ...]) -> dict[str, float]:
    warnings.simplefilter("ignore")  # the peers' own
    drawn, truth = draw(world, rows, seed), population(world, 10_000)
    choices = own_choices(drawn, truth, seed)
    for name in peers:
        fitted_on, new = arguments(name, drawn, truth.features)
        choices[name] = np.array(drawn.actions)[PEERS[name](*fitted_on)(new)]
    return {name: truth.regret(chosen) for name, chosen in choices.items()}


def draw_regrets(results: dict[str, dict[str, float]], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axis = plt.subplots(figsize=(8, 5), layout="constrained")
    for name, marker in zip([*PEERS, "fnpg"], "sD^vo", strict=True):
        style = {"color": "black", "s": 55} if name == "fnpg" else {"s": 28, "alpha": 0.85}
        axis.scatter([regrets[name] for regrets in results.values()], list(results), marker=marker, label=name, **style)
    axis.set(xlabel="regret: 0 is the oracle, 1 is random choice", xlim=(-0.02, None), axisbelow=True)
    axis.invert_yaxis()
    axis.grid(axis="y", color="0.9")
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    run, results = Benchmark(__doc__, "quality", seeds=2, peers=list(PEERS)), {}
    peers = tuple(run.given.peers)
    names = ["fnpg", "Start alone", *peers]
    with run.table("quality", "World", "Rows", *names) as table:
        for world, rows in TASKS:
            trials = side_by_side(trial, [(world, rows, seed, peers) for seed in range(run.given.seeds)])
            mean = results[f"{world}, {rows:,}"] = {name: np.mean([found[name] for found in trials]) for name in names}
            table.row(world, f"{rows:,}", *(f"{mean[name]:.3f}" for name in names))
        table.row("Mean", "", *(f"{np.mean([mean[name] for mean in results.values()]):.3f}" for name in names))
        if peers:
            ratios = {task: mean["fnpg"] / max(min(map(mean.get, peers)), 0.01) for task, mean in results.items()}
            lost = [f"{task} rows ({ratio:.2f} times)" for task, ratio in ratios.items() if ratio > 1]
            table.headline = (
                f"**Policies.** On {len(ratios)} tasks, fnpg's regret averages {np.mean(list(ratios.values())):.2f} "
                "times that of the best of LightGBM, ridge regression, EconML and Vowpal Wabbit on each. It wins "
                f"{len(ratios) - len(lost)}. These tasks were among those used to choose its defaults, so expect a "
                "smaller lead on others."
            )
            table.sentences += [f"It loses on {'; '.join(lost)}."] * bool(lost)
    if run.writes:
        draw_regrets(results, PAGE.with_name("quality.png"))
