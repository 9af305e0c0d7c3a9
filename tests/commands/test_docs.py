"""The manual's reference is current, and its links and codes are whole."""

import re
import runpy
from pathlib import Path
from typing import get_args

from making import fnpg_json
from raised_codes import unraised

from fnpg_cli.core.messages import Code

ROOT = Path(__file__).parents[2]


def test_the_reference_is_generated_from_help():
    reference = runpy.run_path(str(ROOT / "docs/make_reference.py"))["reference"]()
    assert (ROOT / "docs/commands.md").read_text().split() == reference.split(), "run: make docs"


def test_every_warning_code_is_documented():
    manual = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    assert [code for code in get_args(Code) if f"`{code}`" not in manual] == []


def test_a_code_that_no_test_raises_is_noticed():
    assert unraised(set(get_args(Code)) - {"drift"}) == ["drift"]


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
        for page in [ROOT / "README.md", ROOT / "sample_data/README.md", *(ROOT / "docs").glob("*.md")]
        for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text())
    ]
    assert len(links) > 40
    assert [
        (page, anchor) for page, anchor in links if not page.exists() or (anchor and anchor not in anchors(page))
    ] == []
