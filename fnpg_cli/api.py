"""The Python API, which the commands wrap. Results are the dictionaries that `--json` prints."""

import copy
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias
from warnings import warn

import polars as pl

from fnpg_cli.errors import FnpgError
from fnpg_cli.jobs import Sources, summary
from fnpg_cli.jobs.candidates import Candidate
from fnpg_cli.jobs.predict import Request, predict
from fnpg_cli.jobs.shards import open_shards, require_dask
from fnpg_cli.logs.roles import Roles
from fnpg_cli.policies.file import read_policy, write_policy
from fnpg_cli.policies.policy import Fitted

Data: TypeAlias = str | Path | pl.DataFrame | Sequence[str | Path | pl.DataFrame]


class Policy:
    """A fitted policy, from `fit` or `load`."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    def __repr__(self) -> str:
        return f"<Policy over {len(self.actions)} actions and {len(self.features)} features>"

    @property
    def actions(self) -> list[str]:
        return list(self.summary["actions"])

    @property
    def features(self) -> list[str]:
        return list(self.summary["features"])

    @property
    def summary(self) -> dict[str, Any]:
        """What `fnpg fit --json` prints."""
        return copy.deepcopy(summary.fit_summary(self._fitted))

    def predict(
        self,
        rows: Data,
        *,
        sample: bool = False,
        keep: str | Sequence[str] = (),
        seed: int = 0,
        threads: int | None = None,
    ) -> pl.DataFrame:
        """What `fnpg predict` writes. Its warnings come as Python warnings."""
        frames: list[pl.DataFrame] = []
        request = Request(self._fitted, _names(keep), Roles(), _seed(seed) if sample else None)
        for notice in predict(_sources(rows), request, frames.append, threads).warnings(self._fitted):
            warn(f"[{notice.code}] {notice.message}", stacklevel=2)
        return pl.concat(frames)

    def save(self, path: str | Path) -> None:
        write_policy(self._fitted, path)


def load(path: str | Path) -> Policy:
    """Open a policy file. It can run no code."""
    return Policy(read_policy(path))


def fit(
    logs: Data,
    *,
    policy_class: str = "tree",
    method: str = "debiased",
    entropy: float | None = None,
    cost: Mapping[str, float] | None = None,
    capacity: Mapping[str, float] | None = None,
    budget: float | None = None,
    seed: int = 0,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] = lambda stage: None,
    **roles: Any,
) -> Policy:
    """Learn a policy. Each option of `fnpg fit` is a keyword: action="arm", ignore=["id"], minimize=True, ..."""
    from fnpg_cli.jobs.fit import fit as fit_here  # only fitting needs LightGBM and the optimizers
    from fnpg_cli.learning.learn import Settings

    costs, capacities = ({str(action): float(x) for action, x in (given or {}).items()} for given in (cost, capacity))
    settings = Settings(policy_class, method, entropy, _seed(seed), costs, capacities, budget)
    if scheduler is None:
        return Policy(fit_here(_sources(logs), _roles(roles), settings, threads, progress))
    require_dask()
    from fnpg_cli.cluster.fit import fit_on_cluster

    return Policy(fit_on_cluster(scheduler, _sources(logs), _roles(roles), settings, threads, progress))


def evaluate(
    policy: Policy | str | Path,
    logs: Data | None = None,
    *,
    against: Policy | str | Path | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] = lambda stage: None,
    **roles: Any,
) -> dict[str, Any]:
    """A policy's value on `logs`, or without them its held-out value from `fit`.

    A policy is a Policy, a file, "always=ACTION" or "column=COL".
    """
    if not 0.5 <= confidence < 1:
        raise FnpgError(f"--confidence is {confidence:g}. Give a level from 0.5 to below 1, such as 0.95.")
    candidate, given = _candidate(policy), _roles(roles)
    if logs is not None:
        from fnpg_cli.jobs.evaluate import evaluate as evaluate_on_log

        other = None if against is None else _candidate(against)
        with open_shards(_sources(logs), given, threads, scheduler) as shards:
            return evaluate_on_log(candidate, other, shards, given, confidence, _seed(seed), progress)
    asked = {"against": against, "scheduler": scheduler} | given.as_options()
    flags = [f"--{name.replace('_', '-')}" for name, value in asked.items() if value]
    if flags or candidate.fitted is None:
        raise FnpgError(f"{flags[0] if flags else candidate.name} needs a log. Name one after the policy.")
    return copy.deepcopy(summary.fit_summary(candidate.fitted, confidence))


def _candidate(policy: Policy | str | Path) -> Candidate:
    return Candidate.of(policy._fitted if isinstance(policy, Policy) else policy)


def _sources(data: Data) -> Sources:
    return data if isinstance(data, list | tuple) else [data]  # type: ignore[list-item]


def _names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def _seed(seed: int) -> int:
    if not 0 <= seed < 2**31:
        raise FnpgError(f"The seed is {seed}. Give a whole number from 0 to {2**31 - 1}.")
    return int(seed)


def _roles(given: Mapping[str, Any]) -> Roles:
    if unknown := sorted(set(given) - set(Roles().as_options())):
        raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
    lists: dict[str, Any] = {name: _names(given.get(name) or ()) for name in ("features", "ignore")}
    return Roles(**(dict(given) | lists))
