"""Vowpal Wabbit's text formats: --cb and --cb_adf."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.text import quote
from fnpg_cli.files import maxima
from fnpg_cli.files.events import FIRST_WORD, TAG, Event, Features, add_feature, open_events, possible_names
from fnpg_cli.files.source import Source
from fnpg_cli.files.text import TextFile

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?|[+-]?(nan|inf)", re.A | re.I)
_LABEL = re.compile(r"(?:^|\s)[^\s:|,;]+:[-+\d.eE]+:[-+\d.eE]+(?=[\s|])")
_SHARED = re.compile(r"\s*shared\s+(\S+\s*)?\|")


@dataclass(frozen=True)
class _Line:
    where: str
    words: list[str]  # of the label
    tag: str
    features: Features
    first_word: str


def detect_vw(head: str, named_so: bool) -> str | None:
    """The format, or None if the text is neither. `named_so` is for a file with one of their extensions."""
    lines = head.strip().splitlines()[:2000]
    if not lines or "|" not in lines[0]:
        return None
    labels = [line.partition("|")[0] + "|" for line in lines]
    labelled = [bool(_LABEL.search(label)) for label in labels]
    if any(_SHARED.match(label) for label in labels):
        return "vw-adf"
    bare = all(label.strip() == "|" for label in labels) and not lines[0].rstrip().endswith("|")
    if not (named_so or bare or labelled[0] or (any(labelled) and re.fullmatch(r"[\d\s]*('\S*\s*|\S*)\|", labels[0]))):
        return None
    # Each character stands for a line: blank, labelled or not.
    shape = "".join(" " if not line.strip() else "L" if has else "u" for line, has in zip(lines, labelled, strict=True))
    events = shape.split()
    in_events = len(events) > 1 and all(event.count("L") <= 1 for event in events) and max(map(len, events)) > 1
    from_zero = "u" in shape and any(label.lstrip().startswith("0:") for label in labels)  # --cb counts from 1
    return "vw-adf" if in_events or from_zero else "vw"


def open_vw(file: TextFile, scratch: Path, *, adf: bool) -> Source:
    return open_events(file, lambda: (_adf_events if adf else _cb_events)(file), scratch, explain=adf)


def _cb_events(file: TextFile) -> Iterator[Event]:
    for line in filter(None, _lines(file)):
        labels = [_label(word, line.where) for word in line.words]
        actions = list(dict.fromkeys(action for action, _, _ in labels))
        event = Event(line.features, [{TAG: action} for action in actions], listed=len(actions) > 1)
        for action, cost, probability in labels:
            _log(event, actions.index(action), cost, probability, line.where)
        yield event


def _adf_events(file: TextFile) -> Iterator[Event]:
    event, started = Event({}, []), ""
    for line in _lines(file):
        if line is None:
            if started:
                yield _complete(event, started)
            event, started = Event({}, []), ""
            continue
        if line.words[:1] == ["shared"]:
            if started:
                raise FnpgError(f"{line.where} is a shared line inside an event. Put a blank line before it.")
            event.context = line.features
        else:
            for word in line.words:
                _log(event, len(event.choices), *_label(word, line.where)[1:], line.where)
            event.choices.append({TAG: line.tag, **possible_names(line.features), FIRST_WORD: line.first_word})
            if len(event.choices) > maxima.ACTIONS:
                raise FnpgError(f"{started} starts an event with more than the limit of {maxima.ACTIONS:,} actions.")
        started = started or line.where
    if started:
        yield _complete(event, started)


def _complete(event: Event, where: str) -> Event:
    if not event.choices:
        raise FnpgError(f"{where} starts an event with no actions. Complete it or remove it.")
    return event


def _log(event: Event, place: int, cost: float, probability: float, where: str) -> None:
    if probability == 0:
        return
    if event.logged is not None:
        raise FnpgError(f"{where} gives its event a second logged action. Keep one, or check --input-format.")
    event.logged, event.cost, event.probability = place, cost, probability


def _label(word: str, where: str) -> tuple[str, float, float]:
    action, *numbers = word.split(":")
    if not action or len(numbers) > 2 or not all(map(_NUMBER.fullmatch, numbers)):
        raise FnpgError(f"{where} has the label {quote(word)}. Write it as action:cost:probability.")
    cost, probability, *_ = *map(float, numbers), 0.0, 0.0
    return action, cost, probability


def _lines(file: TextFile) -> Iterator[_Line | None]:
    """None stands for a blank line."""
    for number, text in file.lines():
        yield _parse(text, f"{file.name}: line {number:,}") if text.strip() else None


def _parse(text: str, where: str) -> _Line:
    label, *spaces = text.split("|")
    if not spaces and label.split() != ["shared"]:
        raise FnpgError(f"{where} has no '|' before its features. Complete or remove the line.")
    words, tag = label.split(), ""
    # A tag starts with an apostrophe or touches the bar. A whole label that touches the bar is still a label.
    touching = bool(words) and not label[-1].isspace() and words != ["shared"] and not _LABEL.match(words[-1] + "|")
    if touching or (words and words[-1].startswith("'")):
        tag = words.pop().removeprefix("'")
    features: Features = {}
    first_word = ""
    for space in spaces:
        tokens, prefix, scale = space.split(), "", 1.0
        if space[:1].strip():
            name, colon, factor = tokens.pop(0).partition(":")
            if colon and not _NUMBER.fullmatch(factor):
                raise FnpgError(f"{where}: the namespace {quote(name)} has a scale that is not a number. Correct it.")
            prefix, scale = f"{name}.", float(factor or 1)
        for place, token in enumerate(tokens):
            name, colon, value = token.partition(":")
            if colon and _NUMBER.fullmatch(value) and not re.fullmatch(r".*=\d\d?:\d\d", token):
                add_feature(features, prefix + (name or str(place)), scale * float(value))
            elif "=" in name[1:] or (colon and value):
                name, _, value = token.partition("=" if "=" in name[1:] else ":")
                add_feature(features, prefix + name, value)
            elif colon:
                raise FnpgError(f"{where}: the feature {quote(token)} has no value after its colon. Complete it.")
            else:
                add_feature(features, prefix + name, scale)
                first_word = first_word or name
    return _Line(where, words, tag, features, first_word)
