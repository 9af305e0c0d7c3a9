"""What the flow gains over its start: the same fit's true regret with and without it, paired by seed."""

import argparse
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
from measure import finish, header, row, side_by_side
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
    with patch("fnpg_cli.nuisance.crossfit.components_for", only_linear) if case == WRONG else nullcontext():
        choices = own_choices(draw(world, rows, seed), truth, seed, **options)
    return truth.regret(choices["Start alone"]), truth.regret(choices["fnpg"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument("--seeds", type=int, default=8)
    given, missed = parser.parse_args(), []
    header(
        "Case", "TableWorld", "Start's regret", "After the flow", "Gain", "Its standard error", "Fits that it changed"
    )
    for case in CASES:
        start, flowed = np.transpose(side_by_side(trial, [(*case, given.rows, seed) for seed in range(given.seeds)]))
        gain, error = (start - flowed).mean(), (start - flowed).std(ddof=1) / np.sqrt(given.seeds)
        cells = f"{start.mean():.3f}", f"{flowed.mean():.3f}", f"{gain:+.3f}", f"{error:.3f}"
        row(*case[:2], *cells, f"{np.count_nonzero(start != flowed)} of {given.seeds}")
        missed += [f"the flow loses on {case[1]}, {case[0]}"] * bool(gain < -3 * error)
    finish(missed)
