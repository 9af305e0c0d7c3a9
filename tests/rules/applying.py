"""Following a rules document, with each cell read by `predict`'s own reader."""

from functools import cache

import numpy as np

from fnpg_cli.files.table import chunks, open_table
from fnpg_cli.logs.cells.features import typed_column
from fnpg_cli.logs.cells.values import NumberReader
from fnpg_cli.logs.log import Feature
from fnpg_cli.logs.rows.valid import permission

_TESTS = {
    "in": lambda node, value: value in node["values"],
    "at_most": lambda node, value: np.float32(value) <= np.float32(node["value"]),
    "true": lambda node, value: value,
    "present": lambda node, value: True,
}


def apply_rules(document, frame, levels=None):
    """Each row's action. `levels` are all those of the policy's category, where that matters."""
    with open_table([frame]) as table:
        [chunk] = chunks(table.sources[0], frame.columns)
    numbers = NumberReader(chunk.source)

    @cache
    def read(column, kind, known):
        return typed_column(chunk, Feature(column, kind, known), numbers).to_list()

    allowed = {action: permission(chunk, column, numbers).to_list() for action, column in document["eligible"].items()}

    def decide(node, row):
        if "actions" in node:
            return next((action for action in node["actions"] if action not in allowed or allowed[action][row]), None)
        value = read(node["column"], node["kind"], levels or tuple(node.get("values", ())))[row]
        answer = node["missing"] if value is None else "yes" if _TESTS[node["test"]](node, value) else "no"
        return decide(node[answer], row)

    return [decide(document["tree"], row) for row in range(len(frame))]
