"""Flags, declared once: as the fields of the records that hold their values.

A field that is annotated with a `Flag` is an option of the command line and a keyword of the Python API. One that is
annotated with a `Part` is a record of further flags.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cache
from typing import Annotated, Any, TypeVar, cast, get_args, get_origin, get_type_hints

from fnpg_cli.core.messages import WITHDRAWING, Code, FnpgError, quote

Record = TypeVar("Record")

SEEDS = 2**31  # LightGBM takes no larger one


class Topic(StrEnum):
    """The sections of --help, in order."""

    OPTIONS = "Options"
    ROLES = "What the log's columns mean"
    CATALOGUE = "Catalogues: actions with features"
    LEARNING = "Learning"
    LIMITS = "Costs and limits"
    EFFECTS = "Effects and other outcomes"
    READING = "Reading files (rarely needed)"
    RUNNING = "Running"


@dataclass(frozen=True)
class Flag:
    metavar: str | None  # None for a switch, or to list the choices
    help: str
    topic: Topic = Topic.OPTIONS
    read: Callable[[Any], Any] | None = None  # from what a caller may pass to what the record holds
    choices: tuple[str, ...] = ()
    least: int | None = None
    most: int | None = None


@dataclass(frozen=True)
class Part:
    """A job may take `only` some of a part's flags, or do `without` some."""

    only: tuple[str, ...] = ()
    without: tuple[str, ...] = ()


@dataclass(frozen=True)
class Declared:
    flag: Flag
    kind: Any  # the field's type
    default: Any


@cache
def declared(record: type) -> dict[str, Declared]:
    """A record's flags, and those of its parts, by keyword."""
    found, blank = dict[str, Declared](), record()
    for name, (kind, mark) in _marked(record).items():
        if isinstance(mark, Flag):
            found[name] = Declared(mark, kind, getattr(blank, name))
        else:
            taken = set(mark.only or declared(kind)) - set(mark.without)
            found |= {keyword: flag for keyword, flag in declared(kind).items() if keyword in taken}
    return found


def from_keywords(record: type[Record], keywords: Mapping[str, Any], arguments: Mapping[str, Any]) -> Record:
    """From a call's `**keywords`, which must all be flags, and those of its other `arguments` that are."""
    flags = declared(cast(type, record))
    if unknown := sorted(set(keywords) - set(flags)):
        raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
    return _built(record, {name: value for name, value in {**arguments, **keywords}.items() if name in flags})


def in_use(*records: object) -> list[str]:
    """The flags that differ from their defaults, as they are typed. A choice is also listed with its value."""
    found = []
    for record in records:
        blank = type(record)()
        for name, (_, mark) in _marked(cast(type, type(record))).items():
            value = getattr(record, name)
            if isinstance(mark, Part):
                found += in_use(value)
            elif value is not None and (getattr(blank, name) is None or value != getattr(blank, name)):
                found += [as_flag(name), *([f"{as_flag(name)} {value}"] if mark.choices else [])]
    return found


def as_flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def _built(record: type[Record], values: Mapping[str, Any]) -> Record:
    found: dict[str, Any] = {}
    for name, (kind, mark) in _marked(cast(type, record)).items():
        if isinstance(mark, Part):
            found[name] = _built(kind, values)
        elif values.get(name) is not None:
            found[name] = mark.read(values[name]) if mark.read else values[name]
    return record(**found)


@cache
def _marked(record: type) -> dict[str, tuple[Any, Flag | Part]]:
    hints = get_type_hints(record, include_extras=True)
    return {name: get_args(hint) for name, hint in hints.items() if get_origin(hint) is Annotated}


def as_names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) * bool(names) if isinstance(names, str) else tuple(names)


def as_labels(actions: object) -> tuple[str, ...]:
    return tuple(map(str, actions if isinstance(actions, Iterable) and not isinstance(actions, str) else [actions]))


def as_amounts(given: Mapping[str, float]) -> dict[str, float]:
    return {str(action): float(amount) for action, amount in dict(given).items()}


def as_seed(seed: int) -> int:
    if not 0 <= seed < SEEDS:
        raise FnpgError(f"The seed is {seed}. Give a whole number from 0 to {SEEDS - 1}.")
    return int(seed)


def as_codes(codes: str | Sequence[str]) -> tuple[str, ...]:
    found = tuple(code.strip() for item in as_names(codes) for code in item.split(","))
    if unknown := [code for code in found if code not in get_args(Code)]:
        raise FnpgError(f"--allow {quote(unknown[0])} is no warning's code. Choose from {', '.join(WITHDRAWING)}.")
    return found


# The flags that several jobs have
Seed = Annotated[int, Flag("N", "Seed of every random choice.", Topic.RUNNING, as_seed, least=0, most=SEEDS - 1)]
Threads = Annotated[int | None, Flag("N", "Cores to use; all by default.", Topic.RUNNING, least=1)]
Scheduler = Annotated[
    str | None, Flag("ADDRESS", "Run on the Dask cluster whose scheduler is at this address.", Topic.RUNNING)
]
Allow = Annotated[
    tuple[str, ...],
    Flag("CODE", "Show this warning, but let it leave the verdict and the gate alone; repeatable.", read=as_codes),
]
Control = Annotated[
    str | None,
    Flag(
        "ACTION",
        "Measure effects from this action. Default: one named like control, none or 0; else the commonest.",
        Topic.EFFECTS,
        str,
    ),
]
