"""Warnings for new rows that hold what the policy's log did not."""

from collections.abc import Mapping

from fnpg_cli.core.messages import Notice, counted, listing, quote
from fnpg_cli.logs.cells.dates import is_date
from fnpg_cli.logs.cells.faults import Fault
from fnpg_cli.logs.cells.features import as_levels
from fnpg_cli.logs.cells.kinds import column_notices
from fnpg_cli.logs.cells.profile import Profile
from fnpg_cli.logs.log import Feature


def coverage_notices(table: str, profiles: Mapping[Feature, Profile]) -> list[Notice]:
    """The warnings for a fresh log, from its survey."""
    notices = empty_columns(table, [feature.name for feature, profile in profiles.items() if not profile.present])
    for feature, profile in profiles.items():
        if feature.kind != "category":
            notices += column_notices(feature.name, feature, profile)
        elif profile.levels is not None:
            levels = as_levels(profile.levels["v"], feature, typed=profile.typed)
            new = profile.levels.filter(~levels.is_in(feature.levels)).sort("n", "v", descending=[True, False])
            if len(new):
                where = f"in {counted(int(new['n'].sum()), 'row')} (such as {quote(new['v'][0])})"
                notices.append(_unseen(f"{table}: column {quote(feature.name)} has an unseen category {where}"))
        else:
            notices.append(_unseen(f"{table}: column {quote(feature.name)} has a great many unseen categories"))
    return notices


def fault_notice(feature: Feature, fault: Fault) -> Notice:
    """The warning for cells that had a value, but not one that the feature can take."""
    if feature.kind == "category":
        return _unseen(fault.describe(feature.name, "has an unseen category"))
    what = "is not a finite number" if feature.kind == "number" else "is neither yes nor no"
    if feature.part:
        what = "is not a date" if is_date(feature) else "is not a list of numbers"
    message = f"{fault.describe(feature.source, what)}, read as missing. Correct those cells if that is wrong."
    return Notice("unreadable_value", message)


def stand_in_notice(finding: str, feature: Feature, value: float) -> Notice:
    """`finding` says where the feature is missing."""
    typical = ("yes" if value else "no") if feature.kind == "boolean" else f"{value:.6g}"
    message = (
        f"{finding}, but the policy's log had hardly any gaps there. Those rows are decided as if they had its typical "
        f"value{'' if feature.part else f', {typical}'}. Fill them in, or fit on a log with such gaps."
    )
    return Notice("missing_value", message)


def empty_columns(table: str, names: list[str]) -> list[Notice]:
    message = f"{table}: every value of {listing(names)} is missing, so the policy decides without. Check the export."
    return [Notice("empty_column", message)] if names else []


def _unseen(finding: str) -> Notice:
    return Notice("unseen_category", f"{finding}, read as missing. If there are many, fit again on a newer log.")
