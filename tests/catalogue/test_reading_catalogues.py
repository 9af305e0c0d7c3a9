"""Both forms of a catalogue's log, Vowpal Wabbit's, and what is wrong with them."""

import json

import numpy as np
import polars as pl
import pytest
from catalogue.markets import FLAGS, LONG, items, log, wide
from making import as_log, codes, fnpg, reading

import fnpg_cli
from fnpg_cli import FnpgError
from fnpg_cli.files import maxima
from fnpg_cli.files.table import open_table
from fnpg_cli.logs.read.logged import read_log
from fnpg_cli.logs.survey.resolve import find_layout

LOG = log(300, slots=(2, 5))
VISIT, SHOWN, ROW = pl.col("visit"), pl.col("shown"), pl.int_range(pl.len())


def read(*sources, **options):
    roles = reading(**options)
    with open_table(sources, roles.spelling) as table:
        return read_log(table, find_layout(table, roles))


def content(rows, names=("x", "z", "distance", "size")):
    """Each decision's reward, chosen item, and the items and features that it had, whatever their codes."""
    places = {feature.name.rpartition(".")[2]: place for place, feature in enumerate(rows.features)}
    columns = [places[name] for name in names]
    candidates = rows.offers
    pairs = np.split(candidates.pairs(rows.x), np.cumsum(candidates.count)[:-1])
    offered = [[(rows.actions[int(pair[-1])], *pair[columns].tolist()) for pair in each] for each in pairs]
    return list(zip(rows.reward.tolist(), [rows.actions[item] for item in rows.logged], offered, strict=True))


def test_the_long_form_is_read_as_written():
    found, summary = content(as_log(LOG, **LONG)), fnpg_cli.ingest(LOG, **LONG)
    for (reward, action, offered), rows in zip(found, LOG.partition_by("visit"), strict=True):
        assert (reward, action) == rows.filter("shown").select("reward", "action").row(0)
        assert (
            offered
            == rows.sort("action").select("action", pl.col("x", "z", "distance", "size").cast(pl.Float32)).rows()
        )
    assert summary["catalogue"]["candidate_features"] == ["colour", "distance", "size"]
    assert (summary["rows"], summary["features"][:2], summary["warnings"]) == (300, ["x", "z"], [])


def test_neither_batches_nor_the_order_of_a_decisions_rows_matter(tmp_path, monkeypatch):
    """A tie must not go to the logged candidate because the file lists it first."""
    whole = as_log(LOG, **LONG)
    LOG.sort("visit", ~SHOWN).with_columns(shown=pl.when("shown").then(1)).write_csv(tmp_path / "first.csv")
    monkeypatch.setattr("fnpg_cli.files.source._BATCH_ROWS", 37)
    for rows in (read(LOG, **LONG), read(tmp_path / "first.csv", **LONG)):
        assert content(rows) == content(whole) and np.array_equal(rows.action, whole.action)


def test_a_table_of_items_gives_what_the_rows_would():
    assert content(read(LOG.drop("size", "colour"), items=items().reverse(), **LONG)) == content(as_log(LOG, **LONG))
    names, every = ("x", "z", "size"), log(50, count=8, slots=(8, 8))
    assert content(read(wide(50), items=items(count=8)), names) == content(as_log(every, **LONG), names)


def test_an_items_columns_are_embeddings_codes_or_amounts():
    number = np.arange(60)
    table = items(count=60).with_columns(
        dose=number, brand_id=number % 7, vector=pl.concat_list("size", "size"), note="n" + pl.col("action")
    )
    found = fnpg_cli.ingest(wide(50).with_columns(size=1), items=table, ignore="colour")
    assert {name: about["kind"] for name, about in found["feature_types"].items() if name not in "xz"} == {
        "brand_id": "category",
        "dose": "number",
        "size": "number",
        "vector": "list",
    }
    assert set(found["left_out"]) == {"colour", "note"} and "duplicate_column" in codes(found)


@pytest.mark.parametrize("format", ["adf", "dsjson"])
def test_vowpal_wabbits_events_are_the_long_form(format, tmp_path):
    def adf(rows):
        labels = ["" if row["reward"] is None else f"0:{-row['reward']}:{row['propensity']} " for row in rows]
        lines = (
            "{}|a id={action} distance:{distance} size:{size}".format(label, **row)
            for label, row in zip(labels, rows, strict=True)
        )
        return "\n".join(["shared | x:{x} z:{z}".format(**rows[0]), *lines, ""])

    def dsjson(rows):
        place = [row["shown"] for row in rows].index(True)
        multi = [{"_tag": row["action"], "action": 1, "distance": row["distance"], "size": row["size"]} for row in rows]
        label = {
            "_label_cost": -rows[place]["reward"],
            "_label_probability": rows[place]["propensity"],
            "_labelIndex": place,
        }
        return json.dumps(label | {"c": {"x": rows[0]["x"], "z": rows[0]["z"], "_multi": multi}})

    events = [(adf if format == "adf" else dsjson)(visit.to_dicts()) for visit in LOG.partition_by("visit")]
    unlabelled = "shared | x:1\n|a id=i1\n" if format == "adf" else json.dumps({"c": {"_multi": [{"_tag": "i1"}]}})
    (tmp_path / "1.txt").write_text("\n".join(events[:100]))
    (tmp_path / "2.txt").write_text("\n".join([*events[100:], unlabelled]))
    assert content(read(tmp_path, action_features=True)) == content(as_log(LOG, **LONG))
    assert codes(fnpg_cli.ingest(tmp_path, action_features=True)) == {"unlabelled_events"}
    assert "--action-features" in str(fnpg_cli.ingest(tmp_path)["warnings"])


def test_an_ingested_catalogue_needs_no_flags(tmp_path):
    fnpg_cli.ingest(LOG.rename({"action": "product"}), output=tmp_path / "log.parquet", action="product", **LONG)
    assert content(read(tmp_path / "log.parquet")) == content(as_log(LOG, **LONG))
    assert pl.read_parquet(tmp_path / "log.parquet").select("visit", action="product").equals(LOG["visit", "action"])


FIRST = LOG["visit"].to_list().index(7) + 1
BROKEN = {
    "marks no row in 1 decision": LOG.with_columns(shown=SHOWN & (VISIT != 7)),
    "marks several rows in 1 decision": LOG.with_columns(shown=SHOWN | (VISIT == 7)),
    "has a candidate twice in 1 decision": LOG.with_columns(
        action=pl.when(VISIT == 7).then(pl.lit("i1")).otherwise("action")
    ),
    "names no candidate in some row in 1 decision": LOG.with_columns(action=pl.when(FIRST != ROW).then("action")),
    "is neither yes nor no in some row in 1 decision": LOG.with_columns(shown=SHOWN.cast(int) * (1 + (VISIT == 7))),
}


@pytest.mark.parametrize("problem", BROKEN)
def test_a_broken_decision_is_named_or_dropped_whole(problem):
    with pytest.raises(FnpgError, match=rf"{problem} \(first at row {FIRST}: decision '7'\).*--drop-invalid"):
        fnpg_cli.ingest(BROKEN[problem], **LONG)
    assert "dropped_rows" in codes(fnpg_cli.ingest(BROKEN[problem], drop_invalid=True, **LONG))
    assert content(read(BROKEN[problem], drop_invalid=True, **LONG)) == content(read(LOG.filter(VISIT != 7), **LONG))


def test_a_mistyped_cell_does_not_take_a_column_from_the_context_unsaid():
    found = fnpg_cli.ingest(LOG.with_columns(x=pl.col("x") + (FIRST == ROW)), **LONG)
    assert "x" in found["catalogue"]["candidate_features"]
    assert [warning["code"] for warning in found["warnings"]] == ["stray_context"]
    assert f"'x' differs between the rows in 1 decision (first at row {FIRST}" in found["warnings"][0]["message"]


@pytest.mark.parametrize(
    ("logs", "options", "message"),
    [
        (LOG.sort("action"), LONG, "comes again at row .* Sort by 'visit'"),
        ([LOG[:FIRST], LOG[FIRST:]], LONG, "decision '7' comes again at row 1, .* in one file"),
        (LOG.with_columns(visit=pl.when(ROW != 3).then(VISIT)), LONG, "'visit' is missing in 1 row"),
        (LOG, {"decision": "visit"}, "needs both --decision and --chosen"),
        (LOG, {}, "If each row is a candidate, pass --decision and --chosen"),
        (LOG, LONG | {"adjust": "distance"}, "'distance' differs between the rows .* --adjust"),
        (LOG, LONG | {"eligible": "x"}, "--eligible cannot work with --decision"),
        (LOG, LONG | {"items": items(count=29)}, r"names an item that --items lacks in \d+ rows .*'i29'"),
        (LOG, {"action_features": True}, "--action-features is for Vowpal Wabbit"),
        (wide(50), {"items": items(first=1)}, "names an item that --items lacks .*'i0'"),
        (wide(50), {"items": pl.concat([items(), items(count=1)])}, r"repeats an item in 1 row \(first at row 31"),
        (wide(50), {"items": items().drop("action")}, "no column 'action' to name the items"),
        (wide(50), {"items": items().clear()}, "is empty"),
    ],
)
def test_bad_input_gets_its_reason(logs, options, message):
    with pytest.raises(FnpgError, match=message):
        fnpg_cli.ingest(logs, **options)


@pytest.mark.parametrize(("limit", "message"), [("ITEMS", "limit of 4 items"), ("CANDIDATES", "limit of 4 candidates")])
def test_the_limits_are_stated(limit, message, monkeypatch):
    monkeypatch.setattr(maxima, limit, 4)
    with pytest.raises(FnpgError, match=message):
        fnpg_cli.ingest(LOG, **LONG)


def test_more_items_than_fixed_actions_may_be_are_read():
    rows = LOG.with_columns(action=pl.format("{}/{}", ROW, pl.lit(0)))
    rows = pl.concat(rows.with_columns(VISIT + 300 * copy, pl.col("action") + str(copy)) for copy in range(3))
    assert len(fnpg_cli.ingest(rows, **LONG)["actions"]) == len(rows) > maxima.ACTIONS


@pytest.mark.parametrize(
    "flags",
    [("--control", "i1"), ("--guardrail", "z<=1"), ("--by", "colour"), ("--scheduler", "tcp://127.0.0.1:1")],
    ids=lambda flags: flags[0],
)
def test_what_cannot_work_is_refused_by_name(flags, tmp_path):
    LOG.write_csv(tmp_path / "log.csv")
    assert flags[0] in fnpg("fit", "log.csv", *FLAGS, *flags, status=2, cwd=tmp_path).stderr
    assert not (tmp_path / "policy.pkl").exists()


def two_candidates(**columns):
    """Each column is given as the cells of two decisions: the chosen row, then the other."""
    rows = {"visit": np.arange(120) // 2, "action": ["a", "b", "b", "a"] * 30, "shown": [1, 0] * 60, "propensity": 0.5}
    return pl.DataFrame(rows | {"reward": np.arange(120) % 7} | {name: cells * 30 for name, cells in columns.items()})


SPELLED_APART = {
    "likes": ["toys", "toys ", "caf\u00e9", "cafe\u0301"],
    "age": ["1", "1.0", "1000", "1e3"],
    "member": ["yes", "Yes", "no", "FALSE"],
    "score": ["NA", None, "2", "2"],
    "level": [float("nan"), None, 2.0, 2.0],
}


def test_cells_are_compared_as_they_are_read():
    different = {"code": ["007", "7", "8", "8"], "fit": ["F", "N", "F", "N"]}
    rows = two_candidates(**SPELLED_APART, **different, serial=["1234567890123456789", "1234567890123456790"] * 2)
    found = fnpg_cli.ingest(rows, **LONG, features=[*SPELLED_APART, "code", "fit", "serial"])
    assert found["catalogue"]["candidate_features"] == ["code", "fit", "serial"]
    assert set(SPELLED_APART) < set(found["features"])


def test_new_rows_may_spell_their_context_in_several_ways():
    rows = two_candidates(**SPELLED_APART)
    tidy = rows.with_columns(pl.col(*SPELLED_APART).first().over("visit"))
    policy = fnpg_cli.fit(tidy, **LONG)
    assert policy.predict(rows).equals(policy.predict(tidy))


@pytest.mark.parametrize("gap", ["NA", " ", float("nan")])
def test_a_column_of_the_chosen_rows_is_left_out_however_its_gaps_are_spelled(gap):
    paid = [1.5, gap, 2.5, gap] if isinstance(gap, float) else ["1.5", gap, "2.5", gap]
    assert fnpg_cli.ingest(two_candidates(paid=paid), **LONG)["left_out"]["paid"] == "filled only in the chosen rows"
