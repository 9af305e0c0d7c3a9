import math
import sqlite3
from contextlib import closing

import duckdb
import polars as pl
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from rules.applying import apply_rules

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.logs.log import Feature
from fnpg_cli.rules.sql import to_sql
from fnpg_cli.rules.tree import Cut, Leaf, Split, Tree

SQL_TYPES = {pl.Float64: "DOUBLE", pl.Int64: "BIGINT", pl.Boolean: "BOOLEAN", pl.String: "TEXT"}
AWKWARD = ["action", "r", "select", "it's", 'a "b"', "x'); DROP TABLE t; --", "a\\", "*", "^a$", "é\n?", "a.b", "$1"]
WORDS = st.sampled_from(AWKWARD) | st.text(st.characters(min_codepoint=1, codec="utf-8"), min_size=1, max_size=4)
THRESHOLDS = st.builds(lambda digits, power: float(f"{digits}e{power}"), st.integers(-9999, 9999), st.integers(-9, 9))


@pytest.fixture(scope="module")
def engines():
    with closing(sqlite3.connect(":memory:")) as lite, duckdb.connect(config={"threads": 1}) as duck:
        yield lite, duck


def run(engine, frame, query):
    columns = ", ".join(f'"{name.replace(chr(34), chr(34) * 2)}" {SQL_TYPES[t]}' for name, t in frame.schema.items())
    engine.execute("DROP TABLE IF EXISTS t")
    engine.execute(f"CREATE TABLE t ({columns})")
    # As text, because DuckDB's driver would turn a NaN into NULL.
    nan = "nan" if isinstance(engine, duckdb.DuckDBPyConnection) else math.nan
    places = ", ".join([f"({', '.join('?' * frame.width)})"] * frame.height)
    engine.execute(f"INSERT INTO t VALUES {places}", [nan if v != v else v for row in frame.rows() for v in row])
    result = engine.execute(query)
    assert [column[0] for column in result.description] == [*frame.columns, "action"]
    return [row[-1] for row in result.fetchall()]


@st.composite
def cases(draw):
    def column(values):
        return pl.Series(draw(st.lists(st.sampled_from([*values, None]), min_size=12, max_size=12)))

    def yes_no():
        spellings = [(True, False), (1, 0), (1.0, 0.0, math.nan), ("true", "FALSE", ""), ("Yes", "no")]
        return column(draw(st.sampled_from(spellings)))

    names = draw(st.lists(WORDS, min_size=5, max_size=5, unique_by=str.lower))
    actions = draw(st.lists(WORDS, min_size=3, max_size=3, unique=True))
    thresholds = draw(st.lists(THRESHOLDS, min_size=1, max_size=2))
    near = [math.nextafter(t, towards) for t in thresholds for towards in (-math.inf, t, math.inf)]
    numbers = [[*near, math.nan, math.inf, -math.inf], [int(t) for t in near], [*map(repr, thresholds), "", "NA"]]
    labels = draw(
        st.sampled_from([[1, 2, 10, -3], [1.0, 2.5, -3.0, 4.0], ["01", "1", "1.0", " 1"]])
        | st.lists(WORDS, min_size=4, max_size=4)
    )
    levels = tuple(label if isinstance(label, str) else f"{label:g}" for label in labels[:3])
    columns = column(draw(st.sampled_from(numbers))), yes_no(), column(labels), yes_no(), yes_no()
    frame = pl.DataFrame(
        {n: c.cast(pl.String) if c.dtype == pl.Null else c for n, c in zip(names, columns, strict=True)}
    )
    features = Feature(names[0], "number"), Feature(names[1], "boolean"), Feature(names[2], "category", levels)
    cuts = [Cut(0), Cut(1), Cut(2, levels=(0,)), Cut(2, levels=(1, 2))]
    for left in (True, False):
        cuts += [Cut(1, 0, missing_left=left), *(Cut(0, t, missing_left=left) for t in thresholds)]

    def node(depth):
        if not depth:
            return Leaf(tuple(draw(st.permutations(range(3)))))
        return Split(draw(st.sampled_from(cuts)), node(depth - 1), node(depth - 1))

    tree = Tree(node(draw(st.sampled_from([2, 3, 1, 0]))))
    eligible = draw(st.sampled_from([None, dict(zip(actions, names[3:], strict=False))]))
    return tree.to_document(features, actions, eligible, [0] * len(tree.rankings)), frame


@seed(0)
@settings(max_examples=100, deadline=None, database=None)
@given(cases())
def test_sql_decides_as_python_does(engines, case):
    document, frame = case
    expected = apply_rules(document, frame)
    for engine in engines:
        assert run(engine, frame, to_sql(document, "t")) == expected


def stump(eligible=None, name="x"):
    tree = Tree(Split(Cut(0, 0.3), Leaf((0, 1)), Leaf((1, 0))))
    return tree.to_document([Feature(name, "number")], "ab", eligible, [0.5, 0.5])


def test_a_level_matches_however_its_number_is_stored(engines):
    tree = Tree(Split(Cut(0, levels=(0,)), Leaf((0, 1)), Leaf((1, 0))))
    query = to_sql(tree.to_document([Feature("x", "category", ("7", "8"))], "ab", None, [0.5, 0.5]), "t")
    for engine in engines:
        for values in ([7, 8, None], [7.0, 7.5, math.nan], ["7 ", "70", "new"]):
            assert run(engine, pl.DataFrame({"x": values}), query) == ["a", "b", "b"]


def test_a_row_eligible_for_nothing_gets_null(engines):
    frame = pl.DataFrame({"x": [0.0, 0.0], "may_a": [0, 0], "may_b": [1, 0]})
    for engine in engines:
        assert run(engine, frame, to_sql(stump({"a": "may_a", "b": "may_b"}), "t")) == ["b", None]


def test_a_missing_column_is_an_error_and_not_a_string(engines):
    for engine in engines:
        with pytest.raises((sqlite3.OperationalError, duckdb.BinderException)):
            run(engine, pl.DataFrame({"y": [0.0]}), to_sql(stump(), "t"))


@pytest.mark.parametrize(
    ("table", "quoted"),
    [("rows", '"rows"'), ("main.u", "u"), ('main."a.b"', '"a.b"'), ('v"; DROP TABLE t', '"v""; DROP TABLE t"')],
)
def test_table_names_stay_names(engines, table, quoted):
    for engine in engines:
        engine.execute(f"CREATE TABLE {quoted} AS SELECT 0.3 AS x")
        assert engine.execute(to_sql(stump(), table)).fetchall()[0][-1] == "a"


@pytest.mark.parametrize(
    ("document", "table", "message"),
    [
        (stump(), "a..b", "not a table name"),
        (stump(), "", "not a table name"),
        (stump(name="a\0"), "t", "NUL"),
        (stump({"a": "X"}), "t", "cannot tell 'X' from 'x'"),
    ],
)
def test_what_sql_cannot_say_is_refused(document, table, message):
    with pytest.raises(FnpgError, match=message):
        to_sql(document, table)
