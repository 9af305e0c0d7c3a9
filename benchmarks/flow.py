"""What the flow gains over its start: the same fit's true regret with and without it, paired by seed."""

from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
from measure import side_by_side
from page import Benchmark
from quality import own_choices

from fnpg_cli.nuisance.reward.components import components_for
from fnpg_cli.worlds.named import draw, population

WRONG = "wrong start"
# The adjusted columns are among those on which the best action depends.
CASES = [
    *(("default", world, {}) for world in ("campaign", "nonlinear", "interaction")),
    *(("linear class", world, {"policy_class": "linear"}) for world in ("campaign", "nonlinear", "doses")),
    ("--adjust", "campaign", {"adjust": ("days_since_order", "member")}),
    ("--adjust", "nonlinear", {"adjust": ("x1", "x3")}),
    ("--adjust", "poor-overlap", {"adjust": ("x1",)}),
    *((WRONG, world, {}) for world in ("campaign", "nonlinear", "interaction")),
]


def only_linear(*arguments: object) -> list:
    return [component for component in components_for(*arguments) if component.linear]


def trial(case: str, world: str, options: dict, rows: int, seed: int) -> tuple[float, float]:
    truth = population(world, 10_000)
    with ExitStack() as patches:
        if case == WRONG:
            patches.enter_context(patch("fnpg_cli.nuisance.stacker.components_for", only_linear))
            patches.enter_context(patch("fnpg_cli.nuisance.trainers.linear._SEARCH_ROUNDS", 0))
        choices = own_choices(draw(world, rows, seed), truth, seed, **options)
    return truth.regret(choices["Start alone"]), truth.regret(choices["fnpg"])


if __name__ == "__main__":
    run = Benchmark(__doc__, "flow", rows=10_000, seeds=8)
    rows, seeds = run.given.rows, run.given.seeds
    titles = "Start's regret", "After the flow", "Gain", "Its standard error", "Fits that it changed"
    with run.table("flow", "Case", "World", *titles) as table:
        for case in CASES:
            start, flowed = np.transpose(side_by_side(trial, [(*case, rows, seed) for seed in range(seeds)]))
            gain, error = (start - flowed).mean(), (start - flowed).std(ddof=1) / np.sqrt(seeds)
            cells = f"{start.mean():.3f}", f"{flowed.mean():.3f}", f"{gain:+.3f}", f"{error:.3f}"
            table.row(*case[:2], *cells, f"{np.count_nonzero(start != flowed)} of {seeds}")
            table.target(f"no loss on {case[1]}, {case[0]}", gain >= -3 * error)
    run.finish()
