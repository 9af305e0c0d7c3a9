"""Whether any allocation of the actions can keep the limits."""

from itertools import permutations

import numpy as np

from fnpg_cli.constraints.limits import BUDGET, Limits
from fnpg_cli.core.errors import FnpgError


def eligibility_patterns(
    eligible: np.ndarray | None, weight: np.ndarray, actions: int
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of `eligible`, and each one's share of the weight."""
    if eligible is None:
        return np.ones((1, actions), bool), np.ones(1)
    packed = np.packbits(eligible, axis=1)
    _, first, member = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
    return eligible[first], np.bincount(member, weight) / weight.sum()


def least_use(objective: np.ndarray, limits: Limits, allowed: np.ndarray, share: np.ndarray) -> float | None:
    """The smallest mean of a (actions,) objective among allocations within the limits; None if there is none."""
    from scipy import optimize, sparse  # slow to import, and predict needs neither

    kind, action = np.nonzero(allowed)
    one_each = sparse.csr_array((np.ones(len(kind)), (kind, np.arange(len(kind)))))
    usage = limits.usage[:, action] * share[kind]
    found = optimize.linprog(objective[action] * share[kind], usage, limits.bounds, one_each, np.ones(len(allowed)))
    return float(found.fun) if found.success else None


def check_consistent(limits: Limits) -> None:
    """Two limits on one outcome may leave no mean between them, whatever the log shows."""
    for upper, lower in permutations(limits, 2):
        opposed = upper.column == lower.column and upper.sign > lower.sign
        if opposed and upper.usage.min() > upper.bound + lower.bound:
            raise FnpgError(f"The {upper.name} and the {lower.name} contradict each other. Loosen one of them.")


def check_feasible(limits: Limits, eligible: np.ndarray | None, weight: np.ndarray) -> None:
    """Of the limits whose use is known. The others are checked once their outcomes have been modelled."""
    if not len(limits := limits.known()):
        return
    kinds = eligibility_patterns(eligible, weight, len(limits.costs))
    if least_use(limits.costs, limits, *kinds) is not None:
        return
    given = " that it is eligible for" if eligible is not None else ""
    costs = next((limit.usage for limit in limits if limit.name == BUDGET), limits.costs)
    cheapest = least_use(costs, limits.with_budget(float(costs.max()), costs), *kinds)
    if cheapest is None:
        raise FnpgError(f"The capacities cannot be met: every row needs an action{given}. Raise a --capacity.")
    raise FnpgError(
        f"The budget of {limits.bounds[-1]:g} cannot be met: giving every row an action{given} costs at least "
        f"{cheapest:.6g} a row. Raise --budget."
    )
