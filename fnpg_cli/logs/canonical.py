"""The ingested file: a log under fixed names and types, with its roles in the Parquet footer."""

import json
from dataclasses import dataclass

import polars as pl

from fnpg_cli.files.columnar import INGESTED_KEY, INGESTED_VERSION
from fnpg_cli.files.names import normalized
from fnpg_cli.logs.binding import SINGLE_ROLES
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.read import TypedBatch
from fnpg_cli.logs.roles import ESTIMATE


@dataclass(frozen=True)
class Canonical:
    layout: Layout

    @property
    def metadata(self) -> dict[str, str]:
        roles = self.layout.roles
        stamp = {role: self._name(role) if getattr(roles, role) is not None else None for role in SINGLE_ROLES} | {
            "propensity": ESTIMATE if roles.propensity == ESTIMATE else self._name("propensity"),
            "eligible": None if roles.eligible is None else self._prefix(),
            "features": list(roles.features),
            "categories": [feature.name for feature in self.layout.features if feature.kind == "category"],
            "minimize": roles.minimize,
        }
        return {INGESTED_KEY: json.dumps({"format_version": INGESTED_VERSION, "roles": stamp})}

    def frame(self, batch: TypedBatch) -> pl.DataFrame:
        columns = {self._name(role): batch.roles[role] for role in SINGLE_ROLES if role in batch.roles}
        columns |= zip(self.layout.roles.features, batch.features, strict=True)
        if batch.eligible is not None:
            allowed = zip(self.layout.actions, batch.eligible.T, strict=True)
            columns |= {self._prefix() + action: pl.Series(column) for action, column in allowed}
        return pl.DataFrame(columns)

    def _name(self, role: str) -> str:
        """Features keep their names, because new rows will have them; a role's column gives way."""
        taken = {normalized(name) for name in self.layout.roles.features}
        while normalized(role) in taken:
            role = f"logged_{role}"
        return role

    def _prefix(self) -> str:
        # The log's own prefix stays, so that a policy fitted on this file finds it in new rows.
        prefix = self.layout.roles.eligible or ""
        others = [*self.layout.roles.features, *map(self._name, SINGLE_ROLES)]
        while any(prefix + action in others for action in self.layout.actions):
            prefix = f"eligible_{prefix}"
        return prefix
