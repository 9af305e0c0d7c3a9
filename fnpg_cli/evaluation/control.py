"""The action that effects are measured from."""

import re

from fnpg_cli.constraints.limits import action_position
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.text import label_order
from fnpg_cli.logs.layout import Layout

# Most telling first: a log may have both "control" and "no offer".
_NAMES = (
    r"(.*[\W_])?(control|ctrl|placebo|hold[\W_]?out)([\W_].*)?",
    r"none|nothing|untreated|baseline|null|false|off|0(\.0*)?%?",
    r"(no|not|without)([\W_].*)?|usual([\W_]care)?|standard([\W_]care)?|default",
)


def find_control(layout: Layout, named: str | None) -> int | None:
    """The named action, or else one whose name says so, or else the commonest. A catalogue has none."""
    if layout.catalogue:
        if named is not None:
            raise FnpgError(
                "--control cannot work with a catalogue: an effect is that of giving one action to every row, and "
                "items come and go. Leave it out, or compare two with: evaluate always=ITEM --against always=OTHER."
            )
        return None
    if named is not None:
        return action_position(named, layout.actions, "--control")
    # Sorted by label, so that a tie does not follow the order of the rows.
    logged = [place for place in label_order(layout.actions) if layout.action_rows[place]]
    matches = ([own for own in logged if re.fullmatch(name, layout.actions[own].strip(), re.I)] for name in _NAMES)
    return max(next(filter(None, matches), logged), key=layout.action_rows.__getitem__)
