"""One small log, and ways to read it."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from making import reading

from fnpg_cli.core.messages import FnpgError
from fnpg_cli.files.spelling import Spelling
from fnpg_cli.files.table import open_table
from fnpg_cli.logs.read.canonical import Canonical
from fnpg_cli.logs.read.logged import read_log, typed_batches
from fnpg_cli.logs.read.new_rows import feature_batches
from fnpg_cli.logs.survey.resolve import find_layout


def sample(rows=60):
    rng = np.random.default_rng(0)
    return pl.DataFrame(
        {
            "age": pl.Series(rng.integers(18, 80, rows)).scatter([3], None),
            "city": pl.Series(rng.choice(["Zürich", "São Paulo", 'The "Bay", CA; west'], rows)).scatter([5], None),
            "member": rng.random(rows) < 0.5,
            "spend": rng.normal(1500, 2000, rows).round(2),
            "action": np.resize(["007", "7", "null"], rows),
            "reward": rng.normal(size=rows).round(3),
            "propensity": np.resize([0.25, 0.25, 0.5], rows),
        }
    )


def plain_log(rows=60, **columns):
    return pl.DataFrame(
        {"action": np.resize(["a", "b"], rows), "reward": np.arange(rows) % 3, "propensity": [0.5] * rows} | columns,
        strict=False,
    )


def write(folder, content, name="log.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def load(*sources, known=None, **flags):
    """The layout and the Log."""
    roles = reading(**flags)
    if known:
        roles = replace(roles, roles=roles.roles.over(known.roles)).with_events(known.event_style)
    with open_table(sources, roles.spelling) as table:
        layout = find_layout(table, roles, known)
        return layout, read_log(table, layout)


def ingested(*sources, **flags):
    roles = reading(**flags)
    with open_table(sources, roles.spelling) as table:
        layout = find_layout(table, roles)
        return pl.concat(Canonical(layout).frame(batch) for batch in typed_batches(table, layout))


def new_rows(layout, *sources, keep=()):
    """The batches, and the codes of their warnings."""
    with open_table(sources, Spelling(events=layout.event_style)) as table:
        batches = feature_batches(table, layout, keep)
        return list(batches), [notice.code for notice in batches.notices]


def refusal(*sources, **flags):
    with pytest.raises(FnpgError) as caught:
        load(*sources, **flags)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def codes(layout):
    return [notice.code for notice in layout.notices]


def kinds(layout):
    return {feature.name: feature.kind for feature in layout.features}
