"""The action that effects are measured from."""

import re

from fnpg_cli.core.text import label_order
from fnpg_cli.logs.actions import ActionSet, action_position

# Most telling first: a log may have both "control" and "no offer".
_NAMES = (
    r"(.*[\W_])?(control|ctrl|placebo|hold[\W_]?out)([\W_].*)?",
    r"none|nothing|untreated|baseline|null|false|off|0(\.0*)?%?",
    r"(no|not|without)([\W_].*)?|usual([\W_]care)?|standard([\W_]care)?|default",
)


def find_control(action_set: ActionSet, named: str | None) -> int | None:
    """The named action, or else one whose name says so, or else the commonest. None if no actions are compared."""
    labels, rows = action_set.compared, action_set.rows
    if named is not None:
        return action_position(named, labels, "--control")
    logged = [place for place in label_order(labels) if rows[place]]  # so that a tie does not follow the rows' order
    matches = ([place for place in logged if re.fullmatch(name, labels[place].strip(), re.I)] for name in _NAMES)
    return max(next(filter(None, matches), logged), key=rows.__getitem__, default=None)
