"""Running exported SQL on a frame."""

import sqlite3

import polars as pl

SQL_TYPES = {pl.Float64: "DOUBLE PRECISION", pl.Int64: "BIGINT", pl.Boolean: "BOOLEAN", pl.String: "TEXT"}


def literal(value):
    """Written out, because each driver has placeholders of its own, and DuckDB's turns a NaN into NULL."""
    if value is None or isinstance(value, bool):
        return "NULL" if value is None else str(value)
    return "'" + str(value).replace("'", "''") + "'"


def run(engine, frame, query):
    columns = ", ".join(f'"{name.replace(chr(34), chr(34) * 2)}" {SQL_TYPES[t]}' for name, t in frame.schema.items())
    engine.execute("DROP TABLE IF EXISTS t")
    engine.execute(f"CREATE TABLE t ({columns})")
    if isinstance(engine, sqlite3.Cursor):  # which would keep the text 'inf' as it is
        engine.executemany(f"INSERT INTO t VALUES ({', '.join('?' * frame.width)})", frame.rows())
    else:
        engine.execute("INSERT INTO t VALUES " + ", ".join(f"({', '.join(map(literal, row))})" for row in frame.rows()))
    engine.execute(query)
    assert [column[0] for column in engine.description] == [*frame.columns, "action"]
    return [row[-1] for row in engine.fetchall()]
