"""The layout of a log: its roles, features and actions, found in one pass before any of it is kept."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from fnpg_cli.errors import FnpgError, Notice
from fnpg_cli.files.names import fold, listing, match, quote
from fnpg_cli.files.table import Table, one_of_each
from fnpg_cli.logs import checks, kinds
from fnpg_cli.logs.log import Feature
from fnpg_cli.logs.part import Part, Precedent, merge, survey_source
from fnpg_cli.logs.roles import Roles
from fnpg_cli.logs.unseen import coverage_notices

__all__ = ["Layout", "Part", "finish", "merge", "survey", "survey_part"]


@dataclass(frozen=True)
class Layout:
    roles: Roles  # resolved: `propensity` is a column, a float or "estimate"
    features: tuple[Feature, ...]
    actions: tuple[str, ...]
    rows: int  # valid rows
    action_rows: tuple[int, ...]  # in the order of `actions`
    reward_range: tuple[float, float]
    left_out: dict[str, str] = field(default_factory=dict)  # column: reason
    notices: tuple[Notice, ...] = ()  # the table's own included
    decimal: str | None = None  # the log's decimal mark, for later files that do not show theirs
    date_order: str | None = None

    def to_plain(self) -> dict[str, Any]:
        """Without the notices, which may quote cells of the log."""
        return {
            "roles": self.roles.to_plain(),
            "features": [{"name": item.name, "kind": item.kind, "levels": list(item.levels)} for item in self.features],
            "actions": list(self.actions),
            "rows": self.rows,
            "action_rows": list(self.action_rows),
            "reward_range": list(self.reward_range),
            "left_out": dict(self.left_out),
            "decimal": self.decimal,
            "date_order": self.date_order,
        }

    @staticmethod
    def from_plain(plain: Mapping[str, Any]) -> "Layout":
        low, high = plain["reward_range"]
        return Layout(
            Roles.from_plain(plain["roles"]),
            tuple(Feature(item["name"], item["kind"], tuple(item["levels"])) for item in plain["features"]),
            tuple(plain["actions"]),
            plain["rows"],
            tuple(plain["action_rows"]),
            (low, high),
            dict(plain["left_out"]),
            decimal=plain["decimal"],
            date_order=plain["date_order"],
        )


def survey(table: Table, roles: Roles, known: Layout | None = None) -> Layout:
    """With `known`, the layout of a fresh log for a policy that was fitted on the known one."""
    return finish(survey_part(table, roles, known), known, table.name)


def survey_part(table: Table, roles: Roles, known: Layout | None = None) -> Part:
    """The survey of some shards: `finish(merge(parts), known)` is the layout of them all."""
    precedent = Precedent(known.roles.features, list(known.left_out), known.decimal) if known else None
    return merge(survey_source(source, roles, precedent) for source in table.sources)


def finish(part: Part, known: Layout | None = None, name: str | None = None) -> Layout:
    roles = part.roles
    if roles is None:
        raise FnpgError(f"{name or part.name} is empty: it has no rows. Check the path, and the export that wrote it.")
    notices = one_of_each(part.notices) + checks.check_rows(part, roles)
    if known is None:
        checks.check_actions(part, roles)
    actions = tuple(dict.fromkeys([*(known.actions if known else ()), *part.actions]))
    left_out = part.unused | checks.check_eligibility(part, roles, actions)
    if known:
        features = known.features
        notices += _check_known(part, features)
    else:
        features, reasons, remarks = _choose_features(part, roles)
        left_out, notices = left_out | reasons, notices + remarks
    names = tuple(feature.name for feature in features)
    own_mark = next(iter(part.decimals)) if len(part.decimals) == 1 else None
    return Layout(
        replace(_without_idle_roles(part, roles, actions), features=names),
        features,
        actions,
        part.counts["valid"],
        tuple(part.actions[action] for action in actions),
        part.reward_range,
        dict(sorted(left_out.items())),
        (*notices, *_gaps(part, names), *checks.role_notices(part, roles)),
        known.decimal if known else own_mark,
        checks.date_order(part, roles, known.date_order if known else None),
    )


def _without_idle_roles(part: Part, roles: Roles, actions: tuple[str, ...]) -> Roles:
    """Vowpal Wabbit's events always bring weights and action lists; they count only if they say something."""
    if part.dense_file:
        return roles
    unlimited = all(part.allowed[f"{roles.eligible}{action}"] == part.counts["valid"] for action in actions)
    return replace(
        roles, weight=roles.weight if part.counts["weighted"] else None, eligible=None if unlimited else roles.eligible
    )


def _choose_features(part: Part, roles: Roles) -> tuple[tuple[Feature, ...], dict[str, str], list[Notice]]:
    features, left_out, notices = [], {}, []
    predicted = {f"p_{action}" for action in part.actions}
    # Whatever the letter case, so that retyping a header cannot reorder the features.
    for name, profile in sorted(part.profiles.items(), key=lambda item: (fold(item[0]), item[0])):
        outcome = kinds.classify(name, profile, wanted=name in roles.features or name in part.vetted)
        if name in predicted and predicted <= set(part.profiles) and name not in roles.features:
            outcome = "an action's probability, as predict writes it"
        notices += kinds.column_notices(name, outcome, profile)
        if isinstance(outcome, Feature):
            features.append(outcome)
        elif name in roles.features and outcome != kinds.EMPTY:
            raise kinds.refuse_wanted(part.name, name, outcome)
        else:
            left_out[name] = outcome
    return tuple(features), left_out, notices


def _check_known(part: Part, features: tuple[Feature, ...]) -> list[Notice]:
    found = match([feature.name for feature in features], part.profiles)
    absent = [feature.name for feature in features if feature.name not in found]
    if absent and part.dense_file:
        raise missing_features(part.dense_file, absent)
    return coverage_notices(
        part.name, {item: part.profiles[found[item.name]] for item in features if item.name in found}
    )


def missing_features(file: str, names: list[str]) -> FnpgError:
    return FnpgError(
        f"{file} has no column {listing(names)}, which the policy needs. Add it, empty if the values are not known."
    )


def _gaps(part: Part, features: tuple[str, ...]) -> list[Notice]:
    return [
        Notice(
            "missing_column",
            f"{part.lacking[column]} lacks the column {quote(column)} that other files have, so it is missing in "
            "those rows. Add it, or pass it to --ignore.",
        )
        for column in sorted(match(features, part.lacking).values())
    ]
