"""Does a warning's advice lead to the right answer, and do sound logs that look like flawed ones keep their verdict?"""

import warnings

import accidents
import flawed
import lookalikes
import numpy as np
from following import alarms, first_remedy, fits
from measure import side_by_side
from page import Benchmark, Table

import fnpg_cli

FRESH = 1_000_000  # added to a seed, for the second log


def passes(policy: fnpg_cli.Policy, fresh: flawed.Flawed) -> list[bool]:
    later = fnpg_cli.evaluate(policy, fresh.log, require_lift=0, threads=1, **fresh.roles)
    return [policy.summary["verdict"]["beats_logging"], later["gate"]["met"]]


def accident(world: str, seed: int) -> list[bool]:
    warnings.simplefilter("ignore")
    tried, fresh = fits(accidents.WORLDS[world](seed), seed=seed, threads=1), accidents.WORLDS[world](FRESH + seed)
    before = passes(tried[0][1], fresh)
    for _, policy in tried[:-1]:
        fresh = first_remedy(fresh, alarms(policy.summary)[0]["message"])
    last = tried[-1][1]
    after = passes(last, fresh) if tried[1:] else before
    right = all(effect["lower"] <= 0 <= effect["upper"] for effect in last.summary["effects"].values())
    return [bool(tried[1:]), *before, *after, last.summary["verdict"]["trusted"], right]


def lookalike(world: str, seed: int) -> list[bool]:
    warnings.simplefilter("ignore")
    case = lookalikes.WORLDS[world](seed)
    found = fnpg_cli.evaluate("always=mail", case.log, against="always=none", seed=seed, threads=1, **case.roles)
    relative, drift = found["lift"]["against"]["relative"], "effect_drift" in [one["code"] for one in alarms(found)]
    return [not found["verdict"]["trusted"], drift, relative["lower"] <= case.relative <= relative["upper"]]


def accident_rows(table: Table, worlds: list[str], seeds: range) -> None:
    for world in worlds:
        shares = np.mean(side_by_side(accident, [(world, seed) for seed in seeds]), axis=0)
        warned, *gates, trusted, right = (f"{share:.0%}" for share in shares)
        table.row(
            world, accidents.WORLDS[world].__doc__, warned, *map(" / ".join, (gates[:2], gates[2:])), trusted, right
        )
        table.target(f"false gains on {world}", shares[1:3].max() <= 0.05)
        table.target(f"false gains on {world}, after the advice", shares[3:5].max() <= 0.05)


def lookalike_rows(table: Table, worlds: list[str], seeds: range) -> None:
    for world in worlds:
        shares = np.mean(side_by_side(lookalike, [(world, seed) for seed in seeds]), axis=0)
        table.row(world, lookalikes.WORLDS[world].__doc__, *(f"{share:.1%}" for share in shares))
        table.target(f"false alarms on {world}", shares[:2].max() <= 0.03)
        table.target(f"coverage on {world}", shares[2] >= 0.93)


if __name__ == "__main__":
    run = Benchmark(__doc__, "advice", "lookalikes", worlds=[*accidents.WORLDS, *lookalikes.WORLDS], seeds=0)
    if run.wants("advice") and (worlds := [world for world in run.given.worlds if world in accidents.WORLDS]):
        titles = "Warned", "Gate passed", "After the advice", "Verdict then stands", "Effects then cover"
        with run.table("advice", "World", "The flaw", *titles) as table:
            accident_rows(table, worlds, range(run.given.seeds or 100))
    if run.wants("lookalikes") and (worlds := [world for world in run.given.worlds if world in lookalikes.WORLDS]):
        titles = "Verdict withdrawn", "effect_drift", "Relative lift covers"
        with run.table("lookalikes", "World", "What it has", *titles) as table:
            lookalike_rows(table, worlds, range(run.given.seeds or 200))
    run.finish()
