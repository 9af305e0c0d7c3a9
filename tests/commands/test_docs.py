"""The manual's commands run, and its reference is current."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from typing import get_args

import duckdb
import numpy as np
import polars as pl
from making import fnpg_json
from raised_codes import unraised

from fnpg_cli.core.messages import Code
from fnpg_cli.worlds.named import WORLDS

ROOT = Path(__file__).parents[2]


def test_the_reference_is_generated_from_help():
    reference = runpy.run_path(str(ROOT / "docs/make_reference.py"))["reference"]()
    assert (ROOT / "docs/commands.md").read_text().split() == reference.split(), "run: make docs"


def test_every_warning_code_is_documented():
    manual = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    assert [code for code in get_args(Code) if f"`{code}`" not in manual] == []


def test_a_code_that_no_test_raises_is_noticed():
    assert unraised(set(get_args(Code)) - {"drift"}) == ["drift"]


def test_the_campaign_page_runs_from_log_to_sql(tmp_path):
    shutil.copytree(ROOT / "sample_data", tmp_path / "sample_data")
    script = "\n".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs/campaign.md").read_text(), re.DOTALL))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True)
    database = duckdb.connect()
    database.execute(
        "create table customers as select * exclude (action) from read_csv(?)", [str(tmp_path / "next.csv")]
    )
    by_sql = [found[-1] for found in database.execute((tmp_path / "rules.sql").read_text()).fetchall()]
    truth = WORLDS["coupons"].sample(np.random.default_rng(np.random.SeedSequence(1, spawn_key=(0, 0))), len(by_sql))
    assert truth.features["age"].equals(pl.read_csv(tmp_path / "next.csv")["age"])
    for actions in (by_sql, pl.read_csv(tmp_path / "decisions.csv")["action"]):
        taken = np.arange(len(actions)), [WORLDS["coupons"].actions.index(action) for action in actions]
        assert 0.5 < truth.outcomes["coupon_cost"][taken].mean() < 1.15
        assert truth.outcomes["unsubscribed"][taken].mean() < 0.031
    assert all(
        f'id="{name}"' in (tmp_path / "report.html").read_text() for name in ("effects", "targeting", "outcomes")
    )


def test_the_real_sample_claims_nothing(tmp_path):
    log = ROOT / "sample_data/open_bandit.csv.gz"
    found = fnpg_json(
        "fit", log, "--action", "item_id", "--reward", "click", "--features", "position,user_feature_0", cwd=tmp_path
    )
    assert found["lift"]["best_constant"]["lower"] < 0
    assert "too_small" in {warning["code"] for warning in found["warnings"]}


def test_every_link_has_its_target():
    def anchors(page):
        titles = re.findall(r"^#+ (.+)", page.read_text(), re.M)
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    links = [
        (page.parent / file if file else page, anchor)
        for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
        for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text())
    ]
    assert len(links) > 40
    assert [
        (page, anchor) for page, anchor in links if not page.exists() or (anchor and anchor not in anchors(page))
    ] == []
