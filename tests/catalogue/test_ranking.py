"""Deciding among candidates: predict, decide and ONNX."""

from decimal import Decimal
from unittest.mock import Mock

import numpy as np
import polars as pl
import pytest
from catalogue.markets import OUTCOMES, items, log, offers, policy, quietly, wide
from deciding.running import assert_agree, run, session, with_lots

import fnpg_cli
from fnpg_cli import FnpgError

NEW = offers(4000, 8, first=3, slots=(2, 5)).drop(OUTCOMES)


def test_predict_writes_a_row_for_each_decision_or_for_each_candidate():
    chosen, scored = (policy("tree").predict(NEW, keep=["size", "mean"], scores=scores) for scores in (False, True))
    assert chosen.columns == ["visit", "size", "mean", "action", "propensity"]
    assert scored["visit", "action"].equals(NEW["visit", "action"])
    assert (
        scored.filter("chosen").select(chosen.columns).equals(chosen) and (scored.filter("chosen")["rank"] == 1).all()
    )
    assert scored["rank"].equals(
        scored.select(pl.col("p").rank("ordinal", descending=True).over("visit"))["p"].cast(int)
    )
    np.testing.assert_allclose(scored.group_by("visit").agg(pl.sum("p"))["p"], 1)
    assert (scored["q"] - scored["mean"]).abs().median() < 0.15


def test_a_key_gets_the_same_answer_in_any_order_and_from_decide(monkeypatch):
    options, rows = {"sample": True, "explore": 0.3, "seed": 5}, NEW.filter(pl.col("visit") < 40)
    expected = policy("limited").predict(rows, key="visit", **options)
    monkeypatch.setattr("fnpg_cli.files.source._BATCH_ROWS", 17)
    assert policy("limited").predict(rows.reverse(), key="visit", **options).reverse().equals(expected)
    for visit, action, propensity in expected.head(8).iter_rows():
        visited = rows.filter(visit=visit)
        found = policy("limited").decide(
            visited["x", "z"].row(0, named=True),
            candidates=visited.drop("x", "z", "visit").to_dicts(),
            key=visit,
            **options,
        )
        assert (found["action"], found["propensity"]) == (action, pytest.approx(propensity, abs=1e-5))
        assert set(found["probabilities"]) == set(visited["action"])


def test_drawn_candidates_make_a_log_with_true_propensities():
    drawn = policy("tree").predict(
        NEW, sample=True, explore=0.4, scores=True, keep=["x", "z", "distance", "mean", "size", "colour"]
    )
    assert (drawn["p"] >= drawn.select(0.4 / pl.len().over("visit")).to_series() - 1e-12).all()
    logged = drawn.with_columns(reward=pl.when("chosen").then("mean")).drop("mean")
    found = fnpg_cli.ingest(logged, decision="visit", chosen="chosen")
    assert found["warnings"] == [] and set(found["left_out"]) == {"p", "q", "rank"}
    assert (1 / drawn["propensity"]).sum() == pytest.approx(len(NEW), rel=0.05)


@pytest.mark.parametrize(
    "options", [{}, {"sample": True, "explore": 0}, {"sample": True, "explore": 0.3}, {"exclude": "i10"}]
)
def test_capacities_and_budgets_hold(options):
    rows = offers(8000, 9).filter(pl.len().over("visit") > (1 if options.get("exclude") else 0)).drop(OUTCOMES)
    free, action = policy("tree").predict(rows)["action"], quietly(policy("limited").predict, rows, **options)["action"]

    def uses(decided):
        return (decided == "i0").mean(), 0.2 * (decided == "i5").mean() + 0.4 * (decided == "i10").mean()

    assert min(uses(free)) > 0.03 and max(uses(action)) < 0.025
    assert ("i10" in action) != ("exclude" in options) and (uses(action)[0] > 0.012 or "exclude" in options)


def test_todays_catalogue_takes_the_place_of_the_stored_one():
    rows = wide(50, 1).select("x", **{f"may_i{item}": pl.lit(True) for item in range(20)})
    stored, today = (
        policy("wide").predict(rows),
        quietly(policy("wide").predict, rows, items=items(8, 12), exclude="i9", scores=True),
    )
    assert stored.columns[2:] == [f"p_i{item}" for item in range(8)] and (today["p_i9"] == 0).all()
    size = today["action"].replace_strict(items(8, 12)["action"], items(8, 12)["size"])
    assert (size.sign() == (rows["x"] + 0.5).sign()).mean() > 0.8
    listed = (
        rows.select("x")
        .with_row_index("visit")
        .join(items(count=8).select("action"), how="cross", maintain_order="left")
    )
    by_rows = quietly(policy("wide").predict, listed, decision="visit", scores=True)
    np.testing.assert_allclose(
        by_rows["q"], policy("wide").predict(rows, scores=True).select("^q_.*$").to_numpy().ravel(), atol=1e-4
    )
    assert policy("wide").decide(rows.row(0, named=True), key=1)["probabilities"].keys() == set(
        items(count=8)["action"]
    )


@pytest.mark.parametrize(
    ("name", "rows", "options", "message"),
    [
        ("tree", NEW.sort("action"), {}, "comes again at row"),
        ("tree", NEW.drop("visit"), {}, "no column 'visit'"),
        ("tree", NEW.with_columns(action=pl.lit("i1")), {}, "has a candidate twice"),
        ("tree", NEW.with_columns(x="distance"), {}, "'x' differs between the rows"),
        ("tree", NEW, {"key": "action"}, "'action' differs between the rows .* --key"),
        ("tree", NEW.head(1), {"exclude": NEW["action"][0]}, "has only what --exclude names"),
        ("tree", NEW.drop("visit"), {"items": items()}, "needs 'distance' of each candidate"),
        ("wide", NEW.drop("size"), {"decision": "visit"}, "names an item whose features the policy lacks"),
        ("wide", NEW, {"items": items().drop("size")}, "no column 'size', which the policy needs"),
    ],
)
def test_bad_rows_get_their_reason_and_no_file(name, rows, options, message, tmp_path):
    with pytest.raises(FnpgError, match=message):
        policy(name).predict(rows, output=tmp_path / "out.csv", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["tree", "limited"])
def test_onnx_chooses_among_a_decisions_candidates_as_predict_does(name):
    gaps = [pl.when(pl.int_range(600) % every > 0).then(column) for every, column in ((7, "size"), (5, "colour"))]
    rows, model = with_lots(NEW.head(600).with_columns(gaps).sort("visit", "action"), "visit"), session(policy(name))
    expected = quietly(policy(name).predict, rows, key="visit", scores=True)
    for visit, due in zip(rows.partition_by("visit"), expected.partition_by("visit"), strict=True):
        action, probabilities = run(model, visit.with_columns(candidate="action"))
        assert action.tolist() == due.filter("chosen")["action"].to_list()
        np.testing.assert_allclose(probabilities, [due["p"]], atol=2e-4)


def test_onnx_holds_a_table_of_items():
    rng = np.random.default_rng(0)
    rows = pl.DataFrame(
        {"x": [None, *rng.normal(size=499)], **{f"may_i{item}": rng.random(500) < 0.7 for item in range(8)}}
    )
    assert_agree(policy("wide"), session(policy("wide")), rows)


@pytest.mark.parametrize("name", ["tree", "limited"])
def test_many_plain_candidates_are_decided_as_predict_does_without_a_frame_for_each(name, monkeypatch):
    rows = log(1, 3, count=400, slots=(400, 400)).with_columns(key=pl.lit("someone"))
    options = {"sample": True, "explore": 0.2, "key": "key"}
    expected = quietly(policy(name).predict, rows, scores=True, **options)
    context, candidates = rows.select("x", "z").row(0, named=True), rows.select("action", "size", "colour", "distance")
    spelled = candidates.with_columns(pl.col("size").cast(pl.String))
    frames = Mock(wraps=pl.DataFrame.__init__)
    monkeypatch.setattr(pl.DataFrame, "__init__", lambda *given, **named: frames(*given, **named))
    for given, most_frames in ((candidates.to_dicts(), 0), (spelled.to_dicts(), 20)):
        found = policy(name).decide(context, candidates=given, **options | {"key": "someone"})
        assert frames.call_count <= most_frames
        assert found["action"] == expected["action"].filter(expected["chosen"]).item()
        assert list(found["probabilities"]) == expected["action"].to_list()
        assert list(found["probabilities"].values()) == pytest.approx(expected["p"].to_list(), abs=1e-5)


def test_candidates_may_spell_a_feature_in_several_ways_but_not_as_a_list():
    def decided(*sizes, **more):
        given = [
            {"action": f"i{k}", "size": size, "colour": "red", "distance": 0.5} | more for k, size in enumerate(sizes)
        ]
        return policy("tree").decide({"x": 1.0, "z": 0.0}, candidates=given)["probabilities"]

    assert decided(True, "0.5", np.float64(-1), Decimal("0.25")) == pytest.approx(decided(1, 0.5, -1, 0.25), abs=1e-6)
    assert decided(1, "0", unused=[1]) == pytest.approx(decided(1, 0), abs=1e-6)
    for sizes in (([1, 2], 0.5), (0.5, [1, 2]), ({"a": 1}, 0.5), ("big", [1])):
        with pytest.raises(FnpgError, match="'size'"):
            decided(*sizes)


def test_withdrawing_an_item_that_is_found_nowhere_is_warned_of(tmp_path):
    rows = log(40, 1, first=20, slots=(5, 5))
    assert "i45" in rows["action"] and "i45" not in policy("tree").actions and "i0" not in rows["action"]
    found = policy("tree").predict(rows, exclude=["i0", "i45", "i4000"], output=tmp_path / "out.csv")
    (warning,) = [warning["message"] for warning in found["warnings"] if warning["code"] == "unknown_item"]
    assert "names 'i4000', which" in warning
