"""ONNX Runtime must decide as predict does."""

from dataclasses import replace

import lightgbm
import numpy as np
import polars as pl
import pytest
from deciding.offers import ACTIONS, OPTIONS, customers, policy
from deciding.running import assert_agree, run, session
from hypothesis import given, settings
from hypothesis import strategies as st
from making import fnpg, two_way, two_way_policy
from released.stored import FIXTURES, unpacked

import fnpg_cli
from fnpg_cli import FnpgError
from fnpg_cli.logs.log import Feature
from fnpg_cli.models.curves import Factors, Interactions, Warp
from fnpg_cli.models.design import Design
from fnpg_cli.models.lightgbm_text import read_forest
from fnpg_cli.models.terms import Fixed, Linear, Network, Sum, Threshold, Trees


@pytest.mark.parametrize("name", OPTIONS)
def test_it_gives_the_action_of_predict_on_any_row(name):
    model, numbers = (
        session(policy(name)),
        st.none() | st.floats(-3, 3, width=32) | st.sampled_from([np.inf, np.nan, -(2.0**100)]),
    )
    towns = st.none() | st.sampled_from(["", "nowhere", *(f"town {number}" for number in range(12))])
    fields = {"age": numbers, "spend": numbers, "member": st.sampled_from([0.0, 1.0, 2.0, None]), "town": towns}
    fields |= {f"may_{action}": st.just(True) if action == "none" else st.booleans() for action in ACTIONS}
    schema = dict(customers(1).schema) | {"member": pl.Float64}

    @settings(max_examples=12, deadline=None, derandomize=True, database=None)
    @given(st.lists(st.fixed_dictionaries(fields), min_size=1, max_size=20), st.integers(0, 99))
    def holds(rows, seed):
        assert_agree(policy(name), model, pl.DataFrame(rows, schema), seed)

    holds()
    assert_agree(policy(name), model, customers(4000, seed=5))


def test_every_kind_of_term_is_written():
    rng, fitted = np.random.default_rng(0), policy("tree")._fitted
    design, rows = fitted.decider.design, customers(500)
    x = np.column_stack([rng.normal(size=(500, 3)), rng.integers(12, size=(500, 2))]).astype(np.float32)
    x[::7, 2] = np.nan
    wide = Design.of(x, (*fitted.layout.features, Feature("site", "category")))

    def normal(*shape):
        return rng.normal(size=shape).astype(np.float32) / 3

    def trees(x):
        data = lightgbm.Dataset(x, np.nansum(x, axis=1) + x[:, 3] % 2 * 9, categorical_feature=range(3, x.shape[1]))
        text = lightgbm.train({"verbose": -1, "num_threads": 1, "min_data_per_group": 5}, data, 3).model_to_string()
        return read_forest([text, "", text, ""])

    width, forest = len(design.sources), trees(x[:, :4])
    shared = replace(forest, values=normal(*forest.values.shape[:2], 4), output=0 * forest.output)
    layers = (normal(width, 5), normal(5, 4)), (normal(5), normal(4))
    steps = Factors(np.arange(3), *(3 * normal(3, 3)))
    inner = Trees(trees(x), normal(4)), Linear(normal(len(wide.sources), 4), normal(4))
    terms = (
        Linear(normal(width + 2, 4), normal(4), True, Interactions(steps[[0, 2]], steps[[1]] + Factors.ones(1))),
        Network(*layers, True, warp=Warp(np.array([2, 0]), np.sort(3 * normal(2, 5)), normal(2, 4))),
        Network(*layers, False, np.float32([0.1, 0.8])),
        Trees(forest, normal(4), True),
        Trees(shared, normal(4)),
        Trees(read_forest([""] * 4), normal(4)),
        Fixed(Sum(normal(4), (0.1, 1.0), inner), wide, np.float32([np.nan])),
        Threshold(0, True, 0.5, normal(4)),
        Threshold(2, False, 0.1, normal(4)),
    )
    function = Sum(normal(4), (1.5,) * len(terms), terms)
    built = fnpg_cli.Policy(replace(fitted, decider=replace(fitted.decider, function=function)))
    assert_agree(built, session(built), rows)


def test_a_policy_of_format_1_is_exported_too(tmp_path):
    old = fnpg_cli.load(unpacked("policy-1", tmp_path))
    assert_agree(old, session(old), pl.read_csv(FIXTURES / "policy-1.csv"))


def test_a_policy_without_features_still_has_its_lot():
    fitted = fnpg_cli.fit(two_way(100).drop("x", "z"), capacity={"left": 0.5, "right": 0.5})
    assert_agree(fitted, session(fitted), two_way(300))


def test_only_what_the_policy_needs_is_an_input():
    assert [given.name for given in session(policy("tree")).get_inputs()] == ["age", "member", "spend", "town"]
    model = session(policy("limited"))
    assert {given.name for given in model.get_inputs()} == {"lot", *customers(1).columns}
    action, probabilities = run(model, customers(3).with_columns(pl.col("^may_.*$") & False, lot=0.5))
    assert action.tolist() == [""] * 3 and not probabilities.any()
    for lot in (0.0, 1.0):
        rows = customers(50).with_columns(may_none=False, may_call=False, lot=lot, **{"may_mail 2": True})
        assert set(run(model, rows)[0]) <= {"mail 2", "mail 10"}


def test_the_command_writes_it_and_refuses_what_cannot_work(tmp_path):
    two_way_policy().save(tmp_path / "policy.pkl")
    fnpg("export", "policy.pkl", "--to", "onnx", "-o", "policy.onnx", cwd=tmp_path)
    assert (tmp_path / "policy.onnx").read_bytes() == two_way_policy().export("onnx")
    with pytest.raises(FnpgError, match="--depth"):
        two_way_policy().export("onnx", depth=2)
    with pytest.raises(FnpgError, match="'probabilities' has a name"):
        fnpg_cli.fit(two_way(60).rename({"z": "probabilities"}), features="x,probabilities").export("onnx")
