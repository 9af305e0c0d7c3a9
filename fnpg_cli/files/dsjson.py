"""Vowpal Wabbit's DSJSON, as Azure Personalizer and the Decision Service write it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.files.events import TAG, Event, Features, add_feature, open_events, possible_names
from fnpg_cli.files.jsonl import check_depth, json_object
from fnpg_cli.files.source import Source
from fnpg_cli.files.spooled import Record, spell
from fnpg_cli.files.text import TextFile


def open_dsjson(file: TextFile, scratch: Path) -> Source:
    return open_events(file, lambda: _events(file), scratch, explain=True)


def _events(file: TextFile) -> Iterator[Event]:
    for number, line in file.lines():
        if line.strip():
            where = f"{file.name}: line {number:,}"
            record = json_object(line, where)
            if "c" in record or "RewardValue" not in record:  # a late reward on a line of its own is no event
                yield _event(record, where)


def _event(record: Record, where: str) -> Event:
    context = record.get("c")
    actions = context.get("_multi") if isinstance(context, dict) else None
    if not isinstance(actions, list) or not actions or not all(isinstance(action, dict) for action in actions):
        raise FnpgError(f"{where} has no list of actions in c._multi. Complete or remove the line.")
    event = Event(_features(context, where), [_names(action, where) for action in actions])
    if isinstance(stamp := record.get("Timestamp"), str):
        event.extra["Timestamp"] = stamp
    if record.get("_skipLearn") is True or record.get("_label_cost") is None:
        return event
    index, ranked, chances = record.get("_labelIndex"), record.get("a"), record.get("p")
    if type(index) is not int or not 0 <= index < len(actions):
        raise FnpgError(f"{where}: _labelIndex is not a position in c._multi, from 0. Correct or remove the line.")
    probability = record.get("_label_probability")
    if probability is None and isinstance(ranked, list) and isinstance(chances, list):
        probability = next((p for a, p in zip(ranked, chances, strict=False) if a == index + 1), None)
    event.cost = _number(record["_label_cost"], "_label_cost", where)
    event.probability = _number(probability, "_label_probability", where)
    dropped = _number(record.get("pdrop") or 0, "pdrop", where)
    event.weight = 1 / (1 - dropped) if 0 <= dropped < 1 else None
    event.logged = index if event.probability else None
    return event


def _number(value: Any, key: str, where: str) -> float:
    try:
        return float(str(value))
    except ValueError as error:
        raise FnpgError(f"{where}: {key} is missing or not a number. Correct or remove the line.") from error


def _names(action: Record, where: str) -> dict[str, str]:
    tag = action.get("_tag")
    return {TAG: spell(tag) if isinstance(tag, str | int) else "", **possible_names(_features(action, where))}


def _features(value: Any, where: str) -> Features:
    features: Features = {}

    def walk(value: Any, name: str, depth: int) -> None:
        check_depth(depth, where)
        if isinstance(value, dict):
            for key, inner in value.items():
                if key == "_text" or not key.startswith("_"):  # the others are Vowpal Wabbit's own
                    walk(inner, f"{name}.{key}" if name else key, depth + 1)
        elif isinstance(value, list):
            for place, inner in enumerate(value):
                walk(inner, name if isinstance(inner, dict | str) else f"{name}.{place}", depth + 1)
        elif isinstance(value, str):
            add_feature(features, spell(name), spell(value))
        elif value is not None:
            add_feature(features, spell(name), float(value if isinstance(value, bool) else str(value)))

    walk(value, "", 0)
    return features
