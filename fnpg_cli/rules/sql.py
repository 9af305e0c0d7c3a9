"""Rules as one SELECT that means the same in SQLite, DuckDB and PostgreSQL."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from string import digits
from typing import Any

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.logs.words import LARGEST_FEATURE, NO, YES

_TRUE, _FALSE = (*YES, "1", "1.0", "1.00"), (*NO, "0", "0.0", "0.00")  # once cast to text and put in lower case
_SPACES = " \t\u00a0"
_NAME_PART = r'"(?:[^"]|"")+"|[^."][^.]*'


def to_sql(document: Mapping[str, Any], table: str = "rows") -> str:
    """Every column of `table`, then `action`: NULL for a row that is eligible for nothing, or cannot be read."""
    seen: dict[str, str] = {}
    for name in _columns_read(document):
        if seen.setdefault(name.lower(), name) != name:
            raise FnpgError(f"SQL cannot tell {name!r} from {seen[name.lower()]!r}. Rename one column and fit again.")
    # SQL cannot read a number like $1,200 as predict does, and no decision is better than a wrong one.
    numbers = dict.fromkeys(node["column"] for node in _nodes(document["tree"]) if node.get("kind") == "number")
    refusals = [f"WHEN {_is_formatted(_text(name))} THEN NULL" for name in numbers]
    decision = _decision(document["tree"], document["eligible"], "  ", refusals)
    return f'SELECT\n  r.*,\n  {decision} AS "action"\nFROM {_table(table)} AS r'


def _decision(node: Mapping[str, Any], eligible: Mapping[str, str], indent: str, first: Sequence[str] = ()) -> str:
    inner = indent + "  "
    if "actions" not in node:
        yes, no = (_decision(node[answer], eligible, inner + "  ") for answer in ("yes", "no"))
        lines = [*first, f"WHEN {_question(node, inner)} THEN\n{inner}  {yes}", f"ELSE\n{inner}  {no}"]
    elif node["actions"][0] in eligible:
        lines = [
            f"WHEN LOWER({_text(eligible[action])}) IN {_list(_TRUE)} THEN {_quote(action)}"
            if action in eligible
            else f"ELSE {_quote(action)}"
            for action in node["actions"]
        ]
    else:
        return _quote(node["actions"][0])
    return "CASE" + "".join(f"\n{inner}{line}" for line in lines) + f"\n{indent}END"


def _question(node: Mapping[str, Any], indent: str) -> str:
    """A condition that is true for yes, and false or NULL for no."""
    text, test = _text(node["column"]), node["test"]
    if test == "in":
        # An alias such as 7.0 stands for any number of zeros, as a column of decimals has.
        whole = [alias.removesuffix("0") for alias in node["aliases"]]
        return f"{text} IN {_list(node['values'])}" + (f" OR RTRIM({text}, '0') IN {_list(whole)}" if whole else "")
    if node["kind"] == "number":
        return _about_number(text, node, indent)
    if node["missing"] == "yes":
        return f"COALESCE(LOWER({text}), '') NOT IN {_list(_FALSE)}"
    return f"LOWER({text}) IN {_list(_TRUE if test == 'true' else _TRUE + _FALSE)}"


def _about_number(text: str, node: Mapping[str, Any], indent: str) -> str:
    """Whatever is no number is missing. It must not be cast: SQLite would read it as 0, and the others would fail."""
    number, most, missing = f"CAST({text} AS DOUBLE PRECISION)", node.get("value", LARGEST_FEATURE), node["missing"]
    answer = f"{number} BETWEEN {_double(-LARGEST_FEATURE)} AND {_double(most)}"
    if missing == "yes":
        answer = f"{number} <= {_double(most)} OR {number} > {_double(LARGEST_FEATURE)}"
    lines = [f"WHEN {_is_number(text, indent + '    ')}\n{indent}  THEN {answer}"]
    unlike_missing = [*YES * ((most >= 1) != (missing == "yes")), *NO * ((most >= 0) != (missing == "yes"))]
    if unlike_missing:
        lines.append(f"WHEN LOWER({text}) IN {_list(unlike_missing)} THEN {'FALSE' if missing == 'yes' else 'TRUE'}")
    lines.append(f"ELSE {'TRUE' if missing == 'yes' else 'FALSE'}")
    return "CASE" + "".join(f"\n{indent}  {line}" for line in lines) + f"\n{indent}END"


def _is_number(text: str, indent: str) -> str:
    """A sign, digits with at most one point, and an exponent. SQLite has no regular expressions."""
    rest = f"RTRIM(LTRIM(LTRIM({text}, '+-'), '{digits}.'), '{digits}')"
    conditions = [
        f"LOWER({rest}) IN ('', 'e', 'e+', 'e-')",
        f"SUBSTR(LTRIM({text}, '+-.'), 1, 1) BETWEEN '0' AND '9' AND SUBSTR({text}, 2, 1) NOT IN ('+', '-')",
        f"{text} NOT LIKE '%.%.%' AND RTRIM({text}, 'eE+-') = {text}",
    ]
    return f"\n{indent}AND ".join(conditions)


def _is_formatted(text: str) -> str:
    plain, marks = f"{digits}.+-", ",%$€£() "
    return f"TRIM({text}, '{plain}{marks}') = '' AND TRIM({text}, '{plain}') <> '' AND TRIM({text}, '.+-{marks}') <> ''"


def _text(name: str) -> str:
    # Qualified, because SQLite reads a bare quoted name that matches no column as a string.
    column = "r." + _quote(name, '"')
    return f"TRIM(CAST({column} AS TEXT), '{_SPACES}')"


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


def _columns_read(document: Mapping[str, Any]) -> Iterator[str]:
    eligible = document["eligible"]
    for node in _nodes(document["tree"]):
        yield from (
            [eligible[own] for own in node["actions"] if own in eligible] if "actions" in node else [node["column"]]
        )


def _nodes(node: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    return [node] if "actions" in node else [node, *_nodes(node["yes"]), *_nodes(node["no"])]
