"""What actions cost, and how much of them a policy may use."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.text import listing, quote
from fnpg_cli.files.names import find_action


@dataclass(frozen=True)
class Limits:
    """Each limit asks that the mean over rows of usage[limit, action] be at most bounds[limit]."""

    costs: np.ndarray  # (actions,) in reward units
    names: tuple[str, ...]
    usage: np.ndarray  # (limits, actions)
    bounds: np.ndarray  # (limits,)

    def __len__(self) -> int:
        return len(self.names)

    @staticmethod
    def of(
        actions: Sequence[str],
        costs: Mapping[str, float] | None = None,
        capacities: Mapping[str, float] | None = None,
        budget: float | None = None,
    ) -> "Limits":
        cost = np.zeros(len(actions))
        for action, amount in (costs or {}).items():
            if not math.isfinite(amount):
                raise FnpgError(f"--cost of {quote(action)} is {amount}. Give a finite amount.")
            cost[action_position(action, actions, "--cost")] = amount
        limits = []
        for action, share in (capacities or {}).items():
            if not 0 <= share <= 1:
                raise FnpgError(f"--capacity of {quote(action)} is {share:g}. Give a share of rows from 0 to 1.")
            place = action_position(action, actions, "--capacity")
            limits.append((f"capacity {actions[place]}", np.arange(len(actions)) == place, share))
        if budget is not None:
            if not math.isfinite(budget):
                raise FnpgError(f"--budget is {budget}. Give a finite mean cost per row.")
            if not cost.any():
                raise FnpgError("--budget limits costs, but no action has one. Add --cost ACTION=AMOUNT.")
            limits.append(("budget", cost, budget))
        usage = np.array([limit[1] for limit in limits], np.float64).reshape(len(limits), len(actions))
        return Limits(cost, tuple(limit[0] for limit in limits), usage, np.array([limit[2] for limit in limits], float))

    def with_budget(self, budget: float) -> "Limits":
        kept = [place for place, name in enumerate(self.names) if name != "budget"]
        names = (*(self.names[place] for place in kept), "budget")
        return Limits(
            self.costs, names, np.vstack([self.usage[kept], self.costs]), np.append(self.bounds[kept], budget)
        )

    def padded(self, actions: int) -> "Limits":
        """For a log that has further actions, which are free."""
        more = actions - len(self.costs)
        return Limits(np.pad(self.costs, (0, more)), self.names, np.pad(self.usage, ((0, 0), (0, more))), self.bounds)


def action_position(action: str, actions: Sequence[str], where: str) -> int:
    if (found := find_action(action, actions)) is None:
        raise FnpgError(
            f"{where} names the action {quote(action)}, which the log lacks. Use one of {listing(actions, 20)}."
        )
    return actions.index(found)
