import os
import sqlite3
from contextlib import closing

import duckdb
import pg8000
import pytest


@pytest.fixture(scope="module", params=["SQLite", "DuckDB", "PostgreSQL"])
def engine(request):
    """A cursor. PostgreSQL's tables are temporary, so the server is left as it was."""
    if request.param == "PostgreSQL":
        if not (socket := os.environ.get("FNPG_TEST_POSTGRES")):
            pytest.skip("no PostgreSQL server: set FNPG_TEST_POSTGRES to the socket of one, as .ci/run does")
        connection = pg8000.connect("postgres", unix_sock=socket)
        connection.autocommit = True
        connection.run("SET search_path = pg_temp")
    else:
        connection = sqlite3.connect(":memory:") if request.param == "SQLite" else duckdb.connect(config={"threads": 1})
    with closing(connection):
        yield connection.cursor()
