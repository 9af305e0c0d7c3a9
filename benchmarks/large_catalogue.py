"""A large catalogue: `fit` beside Vowpal Wabbit, and how its cost grows with the items and the candidates.

Both are timed with their start-up and their own file. Run nothing else meanwhile.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from measure import FNPG, Cost, command
from page import Benchmark, Table

import fnpg_cli
from fnpg_cli.worlds.catalogue import ROLES, Shop, as_log, best_by, true_regret

_NEW_DECISIONS, _ITEMS, _CANDIDATES = 5000, 5000, 20
_CONTEXT = ("age", "device", "member", "usual_basket", "taste_1", "taste_2", "taste_3")
_OWN = ("action", "department", "price", "rating", "days_listed", "style_1", "style_2", "style_3")
_RATES = (0.003, 0.03, 0.5)  # Vowpal Wabbit is given the best of these
_TRAIN = "import sys, vowpalwabbit; vowpalwabbit.Workspace(arg_list=sys.argv[1:]).finish()"
ratios: dict[str, tuple[float, float]] = {}  # each with its target


def events(rows: pl.DataFrame) -> pl.Series:
    """Each decision in the text of --cb_adf."""

    def words(names: tuple[str, ...]) -> pl.Expr:
        marks = [":" if rows[name].dtype.is_numeric() else "=" for name in names]
        each = (pl.format(f"{name}{mark}{{}}", name) for name, mark in zip(names, marks, strict=True))
        return pl.concat_str(each, separator=" ")

    label = pl.format("0:{}:{} ", -pl.col("reward"), pl.col("propensity").round(6)).fill_null("")
    lines = rows.select("decision", shared="shared |s " + words(_CONTEXT), offer=label + "|a " + words(_OWN))
    whole = pl.col("shared").first() + "\n" + pl.col("offer").str.join("\n")
    return lines.group_by("decision", maintain_order=True).agg(whole)["shared"]


def vowpal_wabbit(folder: Path, log: pl.DataFrame, new: pl.DataFrame) -> tuple[Cost, float]:
    """The middle one of the rates' costs, and the least of their regrets."""
    from vowpalwabbit import Workspace

    text, model, costs, regrets = folder / "log.vw", folder / "model.vw", [], []
    text.write_text("\n\n".join(events(log)) + "\n\n")
    unlabelled = events(new.with_columns(reward=None, propensity=None).cast({"reward": pl.Int8, "propensity": float}))
    for rate in _RATES:
        flags = f"--cb_adf -q sa -q aa -b 22 --passes 3 --holdout_off -c -k --quiet -l {rate}".split()
        costs.append(command(sys.executable, "-c", _TRAIN, *flags, "-d", text, "-f", model))
        learner = Workspace(arg_list=["--quiet", "-t", "-i", str(model)])
        predicted = np.concatenate([learner.predict(event.split("\n")) for event in unlabelled])
        regrets.append(true_regret(new, best_by(new, pl.lit(pl.Series(-predicted)))))
    return sorted(costs, key=lambda cost: cost.seconds)[len(costs) // 2], min(regrets)


def fit(table: Table, folder: Path, decisions: int, items: int, candidates: int, peer: bool = False) -> Cost:
    shop = Shop(on_sale=items, candidates=(candidates, candidates))
    log, new = as_log(shop.draw(decisions, 0)), shop.draw(_NEW_DECISIONS, 1)
    log.write_parquet(folder / "log.parquet")
    flags = "--decision", "decision", "--chosen", "chosen", "-o", folder / "policy.pkl"
    cost = command(FNPG, "fit", folder / "log.parquet", *flags)
    regret = true_regret(new, fnpg_cli.load(folder / "policy.pkl").predict(as_log(new).drop(ROLES)))
    sizes = f"{decisions:,}", f"{log['action'].n_unique():,}", candidates
    table.row("fnpg", *sizes, f"{cost.seconds:.1f}", f"{cost.megabytes:,.0f}", f"{regret:.3f}")
    if peer:
        other, other_regret = vowpal_wabbit(folder, log, new)
        table.row("Vowpal Wabbit", *sizes, f"{other.seconds:.1f}", f"{other.megabytes:,.0f}", f"{other_regret:.3f}")
        ratios["time, against Vowpal Wabbit"] = cost.seconds / other.seconds, 2
        ratios["regret, against Vowpal Wabbit"] = regret / other_regret, 1
        ratios["memory, against 3 GB"] = cost.megabytes / 3000, 1
    return cost


if __name__ == "__main__":
    run = Benchmark(__doc__, "large-catalogue", decisions=200_000)
    titles = "Learner", "Decisions", "Items", "Candidates", "Seconds", "Peak MB", "Regret"
    with tempfile.TemporaryDirectory() as scratch, run.table("large-catalogue", *titles) as table:
        fitted = partial(fit, table, Path(scratch), run.given.decisions)
        base = fitted(_ITEMS, _CANDIDATES, peer=True)
        larger = {
            "ten times the items": (fitted(10 * _ITEMS, _CANDIDATES), 1.5),
            "ten times the candidates": (fitted(_ITEMS, 10 * _CANDIDATES), 12),
        }
        for name, (cost, most) in larger.items():
            ratios[f"time at {name}"] = cost.seconds / base.seconds, most
            ratios[f"memory at {name}"] = cost.megabytes / base.megabytes, most
        table.header("Measure", "Ratio", "At most")
        for name, (ratio, most) in ratios.items():
            table.row(name, f"{ratio:.2f}", most)
            table.target(name, ratio <= most)
        regret, time = (ratios[f"{what}, against Vowpal Wabbit"][0] for what in ("regret", "time"))
        table.headline = (
            f"**Catalogues.** On {run.given.decisions:,} decisions among {_CANDIDATES} products each, fnpg has "
            f"{regret:.2f} times the regret of Vowpal Wabbit, in {time:.2f} times its time."
        )
    run.finish()
