"""Effects, groups, targeting and other outcomes in words and rows, the same on the terminal and on the page."""

from collections.abc import Iterator

from fnpg_cli.report.numbers import number, step_of, with_span
from fnpg_cli.report.phrases import Summary, interval_name, label, share_list

Table = tuple[tuple[str, ...], list[tuple[str, ...]]]  # a header and rows

_IN_A_LINE, _IN_TABLES, _COLUMNS = 4, 6, 3  # effects on the screen's one line and by group, and intervals side by side


def best_effects(summary: Summary, most: int) -> list[str]:
    """All the actions in their own order if there are few, or else the most surely good first."""
    effects, (sign, end) = summary["effects"], (1, "upper") if summary["roles"]["minimize"] else (-1, "lower")
    return (
        list(effects)
        if len(effects) <= most
        else sorted(effects, key=lambda action: sign * effects[action][end])[:most]
    )


def effect_words(summary: Summary) -> list[str]:
    if not (shown := best_effects(summary, _IN_A_LINE)):
        return []
    each = ", ".join(f"'{label(action)}' {with_span(summary['effects'][action], signed=True)}" for action in shown)
    return [f"Against '{label(summary['control'])}': {each}.", *selection_note(summary, len(shown))]


def selection_note(summary: Summary, shown: int) -> list[str]:
    count = len(summary["effects"])
    return [f"These are the best {shown} of {count:,}, so they may be lucky."] if shown < count else []


def targeting_words(summary: Summary) -> list[str]:
    if not (found := summary["targeting"]) or not summary["verdict"]["trusted"]:
        return []
    reading = "Targeting helps" if found["helps"] else "The log does not show that targeting helps"
    return [f"{reading}: AUTOC {with_span(found['autoc'], signed=True)}."]


def outcome_table(summary: Summary) -> Table:
    rows = [
        (
            label(name),
            number(outcome["logged"], step_of(outcome["policy"])),
            with_span(outcome["policy"]),
            with_span(outcome["change"], signed=True),
        )
        for name, outcome in summary["outcomes"].items()
    ]
    return ("Mean outcome", "As logged", f"Policy ({interval_name(summary)})", "Change"), list(rows)


def group_tables(summary: Summary, column: str) -> Iterator[Table]:
    levels, actions = summary["groups"][column], best_effects(summary, _IN_TABLES)
    rows = [
        (
            label(name),
            f"{group['rows']:,}",
            with_span(group["lift"], signed=True),
            share_list(group["action_shares"], 2),
        )
        for name, group in levels.items()
    ]
    yield (f"By {label(column)}", "Rows", "Lift over logging", "The policy gives"), list(rows)
    for start in range(0, len(actions), _COLUMNS):
        some = actions[start : start + _COLUMNS]
        yield (
            (f"By {label(column)}", *(f"Effect of {label(action, 20)}" for action in some)),
            [
                (
                    label(name),
                    *(
                        with_span(group["effects"][action], signed=True) if action in group["effects"] else "n/a"
                        for action in some
                    ),
                )
                for name, group in levels.items()
            ],
        )
