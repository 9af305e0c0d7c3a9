"""A price for each limit, so that every row can be decided on its own and the limits hold on average."""

from dataclasses import dataclass

import numpy as np

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.errors import FnpgError
from fnpg_cli.nuisance.folds import scramble
from fnpg_cli.policies.terms import softmax

# Logits closer than about this are a tie, settled by lot. Without it, rows that look alike would all get
# a scarce action or all go without.
TIE = 0.02
_PROHIBITIVE = 1e7


@dataclass(frozen=True)
class Prices:
    """In logits for each unit of a limit. The soft policy spreads its choices, so it needs prices of its own."""

    usage: np.ndarray  # (limits, actions)
    hard: np.ndarray  # (limits,)
    soft: np.ndarray  # (limits,)

    @staticmethod
    def of(logits: np.ndarray, weight: np.ndarray, limits: Limits) -> "Prices":
        """`logits` is (rows, actions), minus infinity where a row may not have the action."""
        soft = _solve(logits, weight, limits, np.zeros(len(limits)), _cooling(logits))
        return Prices(limits.usage, _solve(logits, weight, limits, soft, [0.25, 0.07, TIE]), soft)

    @staticmethod
    def none(limits: Limits) -> "Prices":
        return Prices(limits.usage, np.zeros(len(limits)), np.zeros(len(limits)))

    def deciding(self, logits: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The logits whose largest is the decision. A row's lot follows from its position in the input."""
        if not len(self.hard):
            return logits
        cells = positions.astype(np.uint64)[:, None] * np.uint64(logits.shape[1]) + np.arange(
            logits.shape[1], dtype="u8"
        )
        return logits - self.hard @ self.usage - TIE * np.log(-np.log(uniform(cells, 0)))  # the Gumbel-max trick

    def sampling(self, logits: np.ndarray) -> np.ndarray:
        return logits - self.soft @ self.usage

    def expected(self, logits: np.ndarray) -> np.ndarray:
        """(rows, actions) probabilities of the decisions, over the lots."""
        return softmax((logits - self.hard @ self.usage) / TIE)


def is_ban(price: float) -> bool:
    return price > _PROHIBITIVE / 1e3


def uniform(keys: np.ndarray, seed: int) -> np.ndarray:
    """A fixed number in (0, 1) for each key."""
    return ((scramble(keys, seed) >> np.uint64(12)) + 0.5) / 2**52


def masked(logits: np.ndarray, eligible: np.ndarray | None) -> np.ndarray:
    logits = logits.astype(np.float64)
    return logits if eligible is None else np.where(eligible, logits, -np.inf)


def patterns(eligible: np.ndarray | None, weight: np.ndarray, actions: int) -> tuple[np.ndarray, np.ndarray]:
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


def check_feasible(limits: Limits, eligible: np.ndarray | None, weight: np.ndarray) -> None:
    if not len(limits):
        return
    kinds = patterns(eligible, weight, len(limits.costs))
    if least_use(limits.costs, limits, *kinds) is not None:
        return
    given = " that it is eligible for" if eligible is not None else ""
    cheapest = least_use(limits.costs, limits.with_budget(float(limits.costs.max())), *kinds)
    if cheapest is None:
        raise FnpgError(f"The capacities cannot be met: every row needs an action{given}. Raise a --capacity.")
    raise FnpgError(
        f"The budget of {limits.bounds[-1]:g} cannot be met: giving every row an action{given} costs at least "
        f"{cheapest:.6g} a row. Raise --budget."
    )


def _cooling(logits: np.ndarray) -> list[float]:
    """The dual is nearly piecewise linear when the logits are far apart, so approach it from a smooth one."""
    spread = float(np.abs(logits[np.isfinite(logits)]).max(initial=1))
    return [8.0**power for power in range(int(np.log(spread) / np.log(8)), -1, -1)]


def _solve(
    logits: np.ndarray, weight: np.ndarray, limits: Limits, start: np.ndarray, temperatures: list[float]
) -> np.ndarray:
    """Minimize the dual, mean(T logsumexp((logits - price usage) / T)) + price bounds, over prices >= 0."""
    if not len(limits):
        return start
    from scipy.optimize import minimize

    size = np.abs(limits.usage).max(axis=1)
    usage, bounds, share = limits.usage / size[:, None], limits.bounds / size, weight / weight.sum()
    # A limit of zero is a ban, which no finite log can price from its own rows.
    lowest = np.where((bounds == 0) & (usage >= 0).all(axis=1), _PROHIBITIVE, 0)
    columns, price = np.ascontiguousarray(logits.T), np.maximum(start * size, lowest)

    def dual(step: np.ndarray, origin: np.ndarray, temperature: float) -> tuple[float, np.ndarray]:
        net = (columns - ((origin + temperature * step) @ usage)[:, None]) / temperature
        top = net.max(axis=0)
        mass = np.exp(np.maximum(net - top, -60))
        total = mass.sum(axis=0)
        return float(share @ (top + np.log(total)) + step @ bounds), bounds - usage @ (mass @ (share / total))

    for temperature in temperatures:
        box = [
            ((low - now) / temperature, (_PROHIBITIVE - now) / temperature)
            for low, now in zip(lowest, price, strict=True)
        ]
        options = {"ftol": 1e-15, "gtol": 1e-6, "maxiter": 200, "maxls": 40}
        step = minimize(dual, 0 * price, (price, temperature), "L-BFGS-B", True, bounds=box, options=options).x
        price = np.maximum(price + temperature * step, 0)
    return price / size
