"""Small logs and ways to run things, for all the tests."""

import io
import json
import subprocess
import sys
from contextlib import chdir
from functools import cache
from unittest.mock import patch

import numpy as np
import polars as pl
import pytest

import fnpg_cli
from fnpg_cli.commands.app import main
from fnpg_cli.core.cores import using
from fnpg_cli.core.flags import from_keywords
from fnpg_cli.files.table import open_table
from fnpg_cli.jobs.fit.setup import Setup
from fnpg_cli.jobs.fit.train import train
from fnpg_cli.learning.settings import Settings
from fnpg_cli.logs.actions import ActionSet
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Feature, Log
from fnpg_cli.logs.read.logged import read_log
from fnpg_cli.logs.roles import Reading, Roles
from fnpg_cli.logs.rows.items import with_item_file
from fnpg_cli.logs.survey.resolve import find_layout
from fnpg_cli.models.design import Design
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.rewards import NUMBER, Examples
from fnpg_cli.report.console import flag_warnings


def two_way(rows=600, seed=0, noise=0.5, labels=("left", "right")):
    """The second action is worth x more than the first; z is noise. Actions are drawn evenly."""
    rng = np.random.default_rng(seed)
    x, z, second = rng.normal(size=rows).round(3), rng.normal(size=rows).round(3), rng.random(rows) < 0.5
    reward = (second * x + noise * rng.normal(size=rows)).round(3)
    return pl.DataFrame(
        {"x": x, "z": z, "action": np.where(second, *labels[::-1]), "reward": reward, "propensity": 0.5}
    )


@cache
def two_way_policy():
    return fnpg_cli.fit(two_way())


def reading(**flags):
    return with_item_file(from_keywords(Reading, flags, {}))


def as_log(frame, **roles):
    with open_table([frame]) as table:
        layout = find_layout(table, reading(**roles))
        return read_log(table, layout)


def trained(log, **settings):
    with using(2) as cores:
        counts, span = tuple(np.bincount(log.action)), (log.reward.min(), log.reward.max())
        layout = Layout(Roles(), log.features, ActionSet(log.actions, counts), len(log), span)
        return train(log, Setup.of(log, layout, Settings(**settings)), cores)


def codes(summary):
    return {warning["code"] for warning in summary["warnings"]}


def figures_of(interval):
    return [interval[key] for key in ("estimate", "lower", "upper")]


def inside(interval, value):
    return interval["lower"] <= value <= interval["upper"]


def in_this_process(words, cwd="."):
    """What the command would do with an empty standard input, without a second of imports."""
    streams = {
        name: io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for name in ("stdin", "stdout", "stderr")
    }
    with chdir(cwd), patch.multiple(sys, argv=["fnpg", *words], **streams), patch("signal.signal"):
        with pytest.raises(SystemExit) as leaving:
            main()
        flag_warnings.clear()
    printed = (streams[name].buffer.getvalue().decode() for name in ("stdout", "stderr"))
    return subprocess.CompletedProcess(words, leaving.value.code or 0, *printed)


def fnpg(*words, status=0, apart=False, **options):
    """Run the command. It gets a process of its own if it is to be `apart`, or has input or an environment."""
    if apart or options.keys() - {"cwd"}:
        options.setdefault("stdin", None if "input" in options else subprocess.DEVNULL)
        command = [sys.executable, "-m", "fnpg_cli", *map(str, words)]
        done = subprocess.run(command, capture_output=True, text=True, **options)
    else:
        done = in_this_process(list(map(str, words)), **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def fnpg_json(*words, **options):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(fnpg(*words, "--json", **options).stdout, parse_constant=refuse)


def examples_of(x, action, reward, categories=()):
    """What a trainer takes, from arrays. The reward stays in its own units."""
    features = tuple(
        Feature(str(place), "category", tuple(map(str, range(int(column.max()) + 1))))
        if place in categories
        else Feature(str(place), "number")
        for place, column in enumerate(x.T)
    )
    log = Log(features, tuple(map(str, range(action.max() + 1))), x.astype(np.float32), action, reward)
    contexts = Contexts(log, Design.of(log.x, features), 0)
    return contexts, Examples(np.arange(len(x)), action, reward, np.ones(len(x)), NUMBER)
