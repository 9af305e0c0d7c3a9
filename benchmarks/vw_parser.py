"""Does fnpg read random events as Vowpal Wabbit's own parser does?

Vowpal Wabbit hashes the features' names, so the two are compared by every two events' inner product.
"""

import json
import random
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
import vowpalwabbit
from page import Benchmark, Table

from fnpg_cli.files.table import open_table

EVENTS, ACTIONS = 400, 3
ROLES = ["action", "reward", "propensity", "weight"]
WORDS = [
    "a",
    "b",
    "a:2",
    "b:-.5",
    "c:1e1",
    "g=x",
    "g=y",
    "g=y:3",
    "t=10:30",
    "k:red",
    "k:blue",
    ":4",
    "d\u00a0e",
    "z:0",
]


def namespaces(rng: random.Random) -> str:
    spaces = ["|" + rng.choice(["", "u", "u:2", "v"]) for _ in range(rng.randint(1, 3))]
    return " ".join(rng.choice(" \t").join([space, *rng.choices(WORDS, k=rng.randint(0, 4))]) for space in spaces)


def label(rng: random.Random, action: object) -> str:
    return f"{action}:{rng.choice(['-1', '0', '2.5', '1e-1'])}:{rng.choice(['.5', '0.25'])}"


def cb(rng: random.Random) -> str:
    logged = label(rng, rng.choice([1, 2, "03"]))
    return rng.choice(["{} ", "{} ", "{} 'tag ", "{} tag", "id\t{} ", "{}", ""]).format(logged) + namespaces(rng)


def adf(rng: random.Random) -> str:
    logged = rng.randrange(ACTIONS + 1)
    lines = [f"{label(rng, 0) if place == logged else ''} |i n={place + 1}" for place in range(ACTIONS)]
    return "\n".join([f"shared {namespaces(rng)}", *lines, ""])


def dsjson(rng: random.Random) -> str:
    logged, cost = rng.randrange(ACTIONS), rng.choice(["_label_cost", "_label_Cost"])
    user = {"n": rng.random(), "on": rng.random() < 0.5, "s": rng.choice("xy"), "no": None, "_own": 1, "v": [1, 2]}
    context = {"u": dict(rng.sample(sorted(user.items()), 3)), "_text": " ".join(rng.choices("pqr", k=2))}
    context |= {
        "o": [{"g": letter} for letter in rng.sample("xyz", 2)],
        "_multi": [{"n": str(place + 1)} for place in range(ACTIONS)],
    }
    labels = {
        cost: rng.choice([-1, 2.5]),
        "_label_probability": 0.25,
        "_label_Action": logged + 1,
        "_labelIndex": logged,
    }
    return json.dumps(labels | {"a": [*range(1, ACTIONS + 1)], "p": [0.25] * ACTIONS, "c": context})


def theirs(flags: str, events: list[str]) -> tuple[list[tuple | None], np.ndarray]:
    workspace, labels, features = vowpalwabbit.Workspace(f"{flags} --quiet --noconstant -b 30 --sparse_weights"), [], []
    for event in events:
        parsed = workspace.parse(event.rstrip("\n"))
        context, *actions = parsed if isinstance(parsed, list) else [parsed]
        found = [
            (str(place if actions else cost.action), -cost.cost, cost.probability)
            for place, example in enumerate(actions or [context], 1)
            for cost in example.get_label(vowpalwabbit.LabelType.CONTEXTUAL_BANDIT).costs
        ]
        labels.append(found[0] if found else None)
        features += [(len(labels) - 1, str(index), value) for index, value in context.iter_features()]
    rows, names, values = zip(*features, strict=True)
    columns = np.unique(names, return_inverse=True)[1]
    np.add.at(x := np.zeros((len(events), columns.max() + 1)), (np.array(rows), columns), values)
    return labels, x


def ours(events: list[str]) -> tuple[list[tuple | None], np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "log.vw").write_text("\n".join(events))
        with open_table([folder]) as table:
            frame = pl.concat(table.batches())
    labels = [label if label[0] else None for label in frame.select(ROLES[:3]).rows()]
    features = frame.drop(ROLES, pl.selectors.starts_with("eligible:"))
    flags = features.to_dummies(pl.selectors.categorical(), drop_nulls=True)
    return labels, flags.cast(pl.Float64).fill_null(0).to_numpy()


def main(table: Table) -> None:
    for flags, draw in ((f"--cb {ACTIONS}", cb), ("--cb_adf", adf), ("--cb_adf --dsjson --chain_hash", dsjson)):
        rng = random.Random(0)
        events = [draw(rng) for _ in range(EVENTS)]
        (labels, x), (own_labels, own_x) = theirs(flags, events), ours(events)
        rounded = [
            [label and (label[0], round(label[1], 5), round(label[2], 5)) for label in found]
            for found in (labels, own_labels)
        ]
        wrong = sum(one != other for one, other in zip(*rounded, strict=True))
        unlike = np.count_nonzero(~np.isclose(x @ x.T, own_x @ own_x.T, atol=1e-4).all(axis=1))
        table.row(f"`{flags}`", EVENTS, wrong, unlike)
        table.target(f"agreement on `{flags}`", not (wrong or unlike))


if __name__ == "__main__":
    run = Benchmark(__doc__, "vw-parser")
    with run.table("vw-parser", "Format", "Events", "Labels that differ", "Events whose features differ") as table:
        main(table)
    run.finish()
