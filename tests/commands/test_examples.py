"""The commands and the Python of every page of the manual run, on files like those that it speaks of."""

import logging
import re
import shlex
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from catalogue import markets
from distributed import LocalCluster
from making import fnpg

import fnpg_cli

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "sample_data/README.md", *sorted((ROOT / "docs").glob("*.md"))]
TESTED_ELSEWHERE = {"campaign.md"}  # through a shell, with its results; see test_docs.py


def log(seed=0, rows=450, actions=("none", "discount", "email")):
    """A discount pays for the young, and nothing else does."""
    rng = np.random.default_rng(seed)
    age, action = rng.integers(18, 80, rows), rng.integers(3, size=rows)
    reward = np.select([action == 1, action == 2], [np.where(age < 45, 9, -9), -3]) + rng.normal(size=rows)
    columns = {"age": age, "region": rng.choice(["north", "south"], rows), "action": np.array(actions)[action]}
    return pl.DataFrame(columns | {"reward": reward, "propensity": 1 / 3})


def impressions():
    return markets.log(200).rename({"visit": "request"})


def customers():
    return log(2, 40).select("age", "region", customer_id=pl.int_range(40), id=pl.int_range(40))


COSTLY = {"paid": (pl.col("action") == "discount") * 2.0, "unsubscribed": pl.int_range(pl.len()) % 9 == 0}
TABLES = {
    "logs.parquet": log,
    "logs.csv": lambda: log().with_columns(old_rule=pl.lit("discount")),
    "campaign.csv": lambda: log().drop("propensity").rename({"action": "offer", "reward": "revenue"}),
    "trial.csv": lambda: log(actions=("placebo", "low", "high")).with_columns(side_effect=COSTLY["unsubscribed"]),
    "impressions.csv": impressions,
    "impressions.parquet": lambda: impressions().rename({"action": "product", "reward": "click"}),
    "customers.csv": customers,
    "rows.csv": customers,
    "rows/day=1/0.parquet": customers,
    "parts/0.parquet": log,
    "logs/0.parquet": log,
    **{name: lambda: log(1) for name in ("fresh.parquet", "fresh/0.parquet", "next_month.parquet")},
}
# Where a page takes a file of the same name to hold something else
OWN_TABLES = {
    "commands.md": {
        "logs.parquet": lambda: log().with_columns(**COSTLY),
        "trial.csv": lambda: log(actions=("a", "b", "b")).select(
            "age", arm="action", recovered="reward", notes="region"
        ),
    },
    "output.md": {
        "logs.parquet": lambda: log().rename({"action": "arm"}).with_row_index("id"),
    },
}


@cache
def policies():
    good = fnpg_cli.fit(log(3), policy_class="linear")
    return {"policy.pkl": good, "new.pkl": good, "old.pkl": fnpg_cli.fit(log(4), features="region")}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page):
    """Those of its shell blocks, and the examples of --help."""
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    lines += [line.strip() for block in blocks(page, "text") for line in block.partition("Examples:")[2].splitlines()]
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("fnpg ")]


def prepare(page, folder):
    shutil.copytree(ROOT / "sample_data", folder / "sample_data")
    for name, table in (TABLES | OWN_TABLES.get(page.name, {})).items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        table().write_csv(path) if name.endswith(".csv") else table().write_parquet(path)
    for name, policy in policies().items():
        policy.save(folder / name)


@pytest.fixture
def scheduler(tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL, "memory_limit": 0}
    with LocalCluster(n_workers=1, threads_per_worker=1, local_directory=tmp_path / "dask", **options) as cluster:
        yield cluster.scheduler_address


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if (commands(page) or blocks(page, "python")) and page.name not in TESTED_ELSEWHERE],
    ids=lambda page: str(page.relative_to(ROOT)),
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_pages_examples_run(page, tmp_path, request, monkeypatch):
    prepare(page, tmp_path)
    monkeypatch.chdir(tmp_path)
    places = {}
    if "s3://shop" in str(commands(page)):
        bucket = request.getfixturevalue("bucket")
        places["s3://shop"] = f"s3://{bucket}"
        for folder in ("logs", "rows"):
            request.getfixturevalue("store").put(tmp_path / folder, f"{bucket}/{folder}")
    if "tcp://HOST:8786" in str(commands(page)):
        places["tcp://HOST:8786"] = request.getfixturevalue("scheduler")
    for words in commands(page):
        for said, real in places.items():
            words = [word.replace(said, real) for word in words]
        if page.name == "commands.md":  # whose examples do not follow from each other
            policies()["policy.pkl"].save("policy.pkl")
        fnpg(*words)
    names = {"fnpg_cli": fnpg_cli, "frame": customers()}
    for block in blocks(page, "python"):
        if "candidates=" in block:
            shop = impressions().select("request", "action", *markets.OUTCOMES, age="x", price="size")
            names["policy"] = fnpg_cli.fit(shop, decision="request", chosen="shown", policy_class="linear")
        exec(block, names)


def test_the_pages_have_the_examples_that_are_looked_for():
    assert sum(len(commands(page)) for page in PAGES) > 50 and sum(len(blocks(page, "python")) for page in PAGES) > 3
