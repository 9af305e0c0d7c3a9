"""The benchmarks write their own figures, and the README repeats those and no others."""

import re

import page
import pytest
from page import PAGE, README, ROOT, Benchmark, marked


def texts(path, kind):
    return {found["name"]: " ".join(found["text"].split()) for found in marked(kind).finditer(path.read_text())}


def test_the_readme_repeats_the_page():
    headlines, tables = texts(README, "headline"), texts(PAGE, "table")
    assert len(headlines) >= 5
    for name, headline in headlines.items():
        assert headline and headline in tables[name], name
    section = README.read_text().split("## How good it is")[1].split("\n## ")[0]
    assert not re.search(r"\d", marked("headline").sub("", section))


def test_each_table_has_its_place_and_its_script():
    scripts = "".join(path.read_text() for path in (ROOT / "benchmarks").glob("*.py"))
    assert sorted(re.findall(r'run\.table\(\s*"([\w-]+)"', scripts)) == sorted(texts(PAGE, "table"))
    assert not re.search(r"^\|", marked("table").sub("", PAGE.read_text()), re.MULTILINE)
    assert len(re.findall(r"\.headline = ", scripts)) == len(texts(README, "headline"))


@pytest.mark.parametrize(("words", "written"), [([], True), (["--only", "a"], True), (["--seeds", "1"], False)])
def test_only_a_run_as_the_page_describes_it_is_written(tmp_path, monkeypatch, words, written):
    for name, kind in (("PAGE", "table"), ("README", "headline")):
        (tmp_path / name).write_text(f"before\n<!-- {kind} a -->\nold\n<!-- end -->\nafter\n")
        monkeypatch.setattr(page, name, tmp_path / name)
    monkeypatch.setattr("sys.argv", ["script", *words])
    run = Benchmark("", "a", seeds=3)
    with run.table("a", "World", "Regret") as table:
        table.row("null", 0.25)
        table.target("little regret", False)
        table.headline = "Regret was 0.25."
    with pytest.raises(SystemExit, match="True"):
        run.finish()
    found = texts(page.PAGE, "table")["a"]
    assert ("| null | 0.25 | Regret was 0.25. **Missed:** little regret." in found) == written
    assert texts(page.README, "headline")["a"] == ("Regret was 0.25." if written else "old")
    assert page.PAGE.read_text().startswith("before\n") and page.PAGE.read_text().endswith("after\n")
