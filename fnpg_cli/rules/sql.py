"""Rules as one SELECT that means the same in SQLite and DuckDB."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from fnpg_cli.core.errors import FnpgError

# How values are spelled once cast to text and put in lower case.
TRUE = ("true", "1", "1.0", "yes", "t", "y")
FALSE = ("false", "0", "0.0", "no", "f", "n")
NO_NUMBER = ("", "na", "n/a", "null", "nan", "-nan", "inf", "-inf")
_NAME_PART = r'"(?:[^"]|"")+"|[^."][^.]*'


def to_sql(document: Mapping[str, Any], table: str = "rows") -> str:
    """Every column of `table`, then `action`: NULL for a row that is eligible for nothing."""
    seen: dict[str, str] = {}
    for name in columns_read(document):
        if seen.setdefault(name.lower(), name) != name:
            raise FnpgError(f"SQL cannot tell {name!r} from {seen[name.lower()]!r}. Rename one column and fit again.")
    decision = _decision(document["tree"], document["eligible"], "  ")
    return f'SELECT\n  r.*,\n  {decision} AS "action"\nFROM {_table(table)} AS r'


def _decision(node: Mapping[str, Any], eligible: Mapping[str, str], indent: str) -> str:
    inner = indent + "  "
    if "actions" not in node:
        yes, no = (_decision(node[answer], eligible, inner + "  ") for answer in ("yes", "no"))
        lines = [f"WHEN {_question(node)} THEN\n{inner}  {yes}", f"ELSE\n{inner}  {no}"]
    elif node["actions"][0] in eligible:
        lines = [
            f"WHEN {_spelled(eligible[action])} IN {_list(TRUE)} THEN {_quote(action)}"
            if action in eligible
            else f"ELSE {_quote(action)}"
            for action in node["actions"]
        ]
    else:
        return _quote(node["actions"][0])
    return "CASE" + "".join(f"\n{inner}{line}" for line in lines) + f"\n{indent}END"


def _question(node: Mapping[str, Any]) -> str:
    """A condition that is true for yes, and false or NULL for no."""
    name, test = node["column"], node["test"]
    if test == "in":
        return f"TRIM(CAST({_column(name)} AS TEXT), ' ') IN {_list(node['values'] + node['aliases'])}"
    if node["kind"] == "boolean":
        if node["missing"] == "yes":
            return f"COALESCE({_spelled(name)}, '') NOT IN {_list(FALSE)}"
        return f"{_spelled(name)} IN {_list(TRUE if test == 'true' else TRUE + FALSE)}"
    # DuckDB's NaN is larger than any number, and SQLite casts an empty cell to 0.
    present = f"{_spelled(name)} NOT IN {_list(NO_NUMBER)}"
    if test == "present":
        return present
    comparison = f"CAST({_column(name)} AS DOUBLE) <= {_double(node['value'])}"
    return f"CASE WHEN {present} THEN {comparison} ELSE {'TRUE' if node['missing'] == 'yes' else 'FALSE'} END"


def _column(name: str) -> str:
    # Qualified, because SQLite reads a bare quoted name that matches no column as a string.
    return "r." + _quote(name, '"')


def _spelled(name: str) -> str:
    return f"LOWER(CAST({_column(name)} AS TEXT))"


def _double(value: float) -> str:
    """With an exponent, or DuckDB would read it as a DECIMAL."""
    text = repr(float(value)).removesuffix(".0")
    return text if "e" in text else text + "e0"


def _list(values: Iterable[str]) -> str:
    return f"({', '.join(map(_quote, values))})"


def _quote(text: str, mark: str = "'") -> str:
    if "\0" in text:
        raise FnpgError(f"SQL cannot hold the NUL character in {text!r}. Use --to json, or clean the log and refit.")
    return mark + text.replace(mark, mark * 2) + mark


def _table(table: str) -> str:
    if not re.fullmatch(rf"(?:{_NAME_PART})(?:\.(?:{_NAME_PART}))*", table):
        raise FnpgError(f'{table!r} is not a table name. Give --table as NAME, SCHEMA.NAME or "NAME.WITH.DOTS".')
    parts = (part[1:-1].replace('""', '"') if part[0] == '"' else part for part in re.findall(_NAME_PART, table))
    return ".".join(_quote(part, '"') for part in parts)


def columns_read(document: Mapping[str, Any]) -> list[str]:
    def under(node: Mapping[str, Any]) -> list[str]:
        if "actions" in node:
            return [document["eligible"][action] for action in node["actions"] if action in document["eligible"]]
        return [node["column"], *under(node["yes"]), *under(node["no"])]

    return list(dict.fromkeys(under(document["tree"])))
