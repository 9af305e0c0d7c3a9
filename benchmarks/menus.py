"""Coverage and width of the intervals where fnpg has to learn the menus, against being told them."""

import warnings

import numpy as np
from measure import side_by_side
from menu_worlds import WORLDS
from page import Benchmark

import fnpg_cli

CASES = [(name, logged) for name in WORLDS for logged in (True, False)]
KINDS = {"fit": "fit's lift", "fresh": "the fresh log's", "tried": "effects where tried", "treated": "on the treated"}


def intervals(policy, fresh, **roles) -> dict[str, dict[str, dict]]:
    said = policy.summary
    later = fnpg_cli.evaluate(policy, fresh, threads=1, **roles)["lift"]["logging"]
    found = {"": said["lift"]["logging"]}, {"": later}, said["effects_where_tried"], said["effects_on_treated"]
    return dict(zip(KINDS, found, strict=True))


def trial(name: str, logged: bool, seed: int, compared: bool) -> dict[str, list]:
    warnings.simplefilter("ignore")
    drawn, fresh, everyone = (WORLDS[name](rows, 3 * seed + k, logged) for k, rows in enumerate((2000, 2000, 40_000)))
    policy = fnpg_cli.fit(drawn.log, control=drawn.actions[0], threads=1)
    chosen, found = everyone.chosen(policy), intervals(policy, fresh.log)

    def truth(kind: str, action: str) -> float:
        return everyone.effect(action, on_treated=kind == "treated") if action else everyone.lift(chosen)

    result = {
        kind: [ends["lower"] <= truth(kind, action) <= ends["upper"] for action, ends in found[kind].items()]
        for kind in KINDS
    }
    result["high"] = [found["fit"][""]["lower"] > truth("fit", "")]
    result["untried"] = [1 - everyone.open[np.arange(len(chosen)), chosen].mean()]
    result["withdrawn"] = [not policy.summary["verdict"]["trusted"]]
    if compared:
        told = fnpg_cli.fit(drawn.with_eligibility(), eligible="ok_", control=drawn.actions[0], threads=1)
        for kind, narrowest in intervals(told, fresh.with_eligibility()).items():
            result[f"{kind} width"] = [width(found[kind][action]) / width(ends) for action, ends in narrowest.items()]
    return result


def width(interval: dict) -> float:
    return interval["upper"] - interval["lower"]


def summary(trials: list[dict[str, list]]) -> dict[str, float]:
    return {key: np.mean([value for found in trials for value in found.get(key, ())]) for key in trials[0]}


def cells(found: dict[str, float]) -> list[str]:
    widths = (found[f"{kind} width"] for kind in KINDS)
    shares = (f"{found[key]:.1%}" for key in ("high", "untried", "withdrawn"))
    return [*(f"{found[kind]:.0%}" for kind in KINDS), ", ".join(f"{ratio:.2f}" for ratio in widths), *shares]


if __name__ == "__main__":
    run, everything = Benchmark(__doc__, "menus", seeds=30, compared=8, first_seed=100), []
    titles = "Fit's lift covers", "On a fresh log", "Effects where tried", "On the treated", "Their widths / told"
    shares = "Fit's lower limit too high", "Decisions never offered", "Verdict withdrawn"
    with run.table("menus", "World", "Propensities", *titles, *shares) as table:
        for name, logged in CASES:
            seeds = range(run.given.seeds)
            cases = [(name, logged, run.given.first_seed + 100 * logged + k, k < run.given.compared) for k in seeds]
            everything += (trials := side_by_side(trial, cases))
            table.row(name, "logged" if logged else "estimated", *cells(summary(trials)))
        table.row("All", "", *cells(found := summary(everything)))
        for kind, title in KINDS.items():
            table.target(f"coverage of {title}", found[kind] >= 0.93)
            table.target(f"width of {title}", found[f"{kind} width"] <= 1.3)
    run.finish()
