"""Each fixture was written by the release that introduced its format version. Never write one again."""

import json
import pickle
import sqlite3

import numpy as np
import polars as pl
import pytest
from released.interface import printed
from released.stored import FIXTURES, answers, unpacked

import fnpg_cli
from fnpg_cli.constraints.prices import TIE
from fnpg_cli.core.arrays import drawn, softmax
from fnpg_cli.core.randomness import uniform
from fnpg_cli.files.ingested import INGESTED_VERSION
from fnpg_cli.rules import tree
from fnpg_cli.rules.sql import to_sql
from fnpg_cli.rules.text import list_rules
from fnpg_cli.store import file

POLICIES = sorted(path.name.removesuffix(".pkl.gz") for path in FIXTURES.glob("policy-*.pkl.gz"))
LATER_WARNINGS = {"rules_lose_lift", "action_range"}  # they follow from what every version stores


def assert_holds(found, recorded, path="", tolerance=1e-9):
    """All that was recorded is there; objects may have gained keys."""
    if isinstance(recorded, dict):
        for key, item in recorded.items():
            assert key in found, f"{path}.{key}"
            if key == "warnings":
                new = LATER_WARNINGS - {own["code"] for own in item}
                found[key] = [own for own in found[key] if own["code"] not in new]
            # Probabilities are worked out in single precision, which differs between processors.
            assert_holds(found[key], item, f"{path}.{key}", 1e-3 if key in ("predict", "sample") else tolerance)
    elif isinstance(recorded, list):
        assert len(found) == len(recorded), path
        for pair in zip(found, recorded, strict=True):
            assert_holds(*pair, f"{path}[]", tolerance)
    else:
        assert found == (pytest.approx(recorded, abs=tolerance) if isinstance(recorded, float) else recorded), path


def with_released_lots(found, actions, limited):
    """Format 1 drew by a row's position alone, which was wrong for rows sent one at a time. Given those numbers,
    today's probabilities must lead to the very decisions that were recorded."""
    rows, names = np.arange(len(found["sample"]["action"])), [f"p_{action}" for action in actions]
    hard, soft = (np.array([found[key][name] for name in names]).T for key in ("predict", "sample"))
    if limited:
        lots = uniform(rows[:, None] * len(actions) + np.arange(len(actions)), 0)
        hard = softmax(np.log(hard + 1e-300) - TIE * np.log(-np.log(lots)))
    choice = drawn(soft, uniform(rows, 4))
    found["predict"] |= dict(zip(names, hard.T.tolist(), strict=True)) | {
        "action": [actions[own] for own in hard.argmax(axis=1)]
    }
    found["sample"] |= {"action": [actions[own] for own in choice], "propensity": soft[rows, choice].tolist()}
    return found


@pytest.mark.parametrize("name", POLICIES)
def test_a_policy_file_opens_whole_and_stays_whole_when_saved_again(name, tmp_path):
    old, recorded = unpacked(name, tmp_path), json.loads((FIXTURES / f"{name}.json").read_text())
    fnpg_cli.load(old).save(tmp_path / "again.pkl")
    for path in (old, tmp_path / "again.pkl"):
        found, fitted = answers(path, FIXTURES / f"{name}.csv"), fnpg_cli.load(path)._fitted
        if name.startswith("policy-1"):
            found = with_released_lots(found, fitted.layout.actions, bool(fitted.limits))
        assert_holds(found, recorded)
    assert "<svg" in printed(f"diagnose '{old}' --html -")


def test_a_policy_file_still_knows_its_roles_and_its_log(tmp_path):
    found = fnpg_cli.evaluate(unpacked("policy-1-roles", tmp_path), FIXTURES / "policy-1-roles.csv")
    assert "training_log" in {warning["code"] for warning in found["warnings"]}
    assert (found["roles"]["action"], found["roles"]["cluster"], found["roles"]["minimize"]) == ("offer", "home", True)


def test_every_format_version_has_a_fixture():
    latest = {"policy-{}.pkl.gz": file.FORMAT_VERSION, "ingested-{}.parquet": INGESTED_VERSION}
    for name, version in (latest | {"rules-{}.json": tree.FORMAT_VERSION}).items():
        assert all((FIXTURES / name.format(own)).exists() for own in range(1, version + 1)), name


def test_an_old_policy_of_few_clusters_no_longer_passes_the_gate(tmp_path):
    whole = pickle.loads(unpacked("policy-1-roles", tmp_path).read_bytes())
    del whole["checksum"]
    content = whole.pop("content")
    content["evaluation"]["estimators"]["items"]["dr"]["groups"] = 6
    (tmp_path / "few.pkl").write_bytes(
        pickle.dumps(whole | {"checksum": file.checksum([whole, content]), "content": content})
    )
    assert fnpg_cli.evaluate(tmp_path / "few.pkl")["verdict"]["reasons"] == ["too_few_clusters"]


@pytest.mark.parametrize("name", [path.stem for path in sorted(FIXTURES.glob("ingested-*.parquet"))])
def test_an_ingested_log_opens_whole(name, tmp_path):
    old = FIXTURES / f"{name}.parquet"
    found = json.loads(printed(f"ingest '{old}' -o '{tmp_path}/again.parquet' --json"))
    recorded = json.loads((FIXTURES / f"{name}.json").read_text())
    assert_holds(found, recorded)
    assert pl.read_parquet(tmp_path / "again.parquet").equals(pl.read_parquet(old))


def test_a_rules_document_means_what_it_meant():
    recorded, rows = json.loads((FIXTURES / "rules-1.json").read_text()), pl.read_csv(FIXTURES / "policy-1-roles.csv")
    database = sqlite3.connect(":memory:")
    database.execute(f"create table rows ({', '.join(rows.columns)})")
    database.executemany(f"insert into rows values ({', '.join('?' * rows.width)})", rows.rows())
    assert [found[-1] for found in database.execute(to_sql(recorded["document"]))] == recorded["actions"]
    assert [[rule.when, rule.then] for rule in list_rules(recorded["document"])] == recorded["rules"]
