"""A price for each limit, so that every row can be decided on its own and the limits hold on average."""

from dataclasses import dataclass

import numpy as np

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.core.arrays import softmax
from fnpg_cli.core.randomness import Stream, uniform

# Logits closer than about this are a tie, settled by lot. Without it, rows that look alike would all get
# a scarce action or all go without.
TIE = 0.02
PRICING_ROWS = 200_000  # at most; they fix a limit's use to about a thousandth of the rows
_PROHIBITIVE = 1e7  # logits: the price of a limit of zero
_BAN = 1e4  # logits: a price this high is reported as a ban, whatever the units of its limit
# The dual is solved at falling temperatures, each from the last one's solution. Larger falls stall the optimizer.
_COOLING = 8.0
_HARDENING = [0.25, 0.07, TIE]


@dataclass(frozen=True)
class Prices:
    """In logits for each unit of a limit. The soft policy spreads its choices, so it needs prices of its own."""

    usage: np.ndarray  # (limits, actions)
    hard: np.ndarray  # (limits,)
    soft: np.ndarray  # (limits,)

    @staticmethod
    def none(limits: Limits) -> "Prices":
        return Prices(limits.usage, np.zeros(len(limits)), np.zeros(len(limits)))

    @property
    def charge(self) -> np.ndarray:
        """(actions,) the logits that the hard prices take from each action."""
        return self.hard @ self.usage

    def deciding(self, logits: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The logits whose largest is the decision. A row's lot follows from its position in the input."""
        if not len(self.hard):
            return logits
        actions = np.arange(logits.shape[1], dtype=np.uint64)
        lots = uniform(positions.astype(np.uint64)[:, None] * np.uint64(len(actions)) + actions, Stream.LOTS.seed(0))
        return logits - self.charge - TIE * np.log(-np.log(lots))  # the Gumbel-max trick

    def sampling(self, logits: np.ndarray) -> np.ndarray:
        return logits - self.soft @ self.usage

    def expected(self, logits: np.ndarray) -> np.ndarray:
        """(rows, actions) probabilities of the decisions, over the lots."""
        return softmax((logits - self.charge) / TIE)


def set_prices(logits: np.ndarray, weight: np.ndarray, limits: Limits) -> Prices:
    """The prices at which these rows keep the limits. Logits are minus infinity where a row may not have the action."""
    soft = _solve(logits, weight, limits, np.zeros(len(limits)), _cooling(logits))
    return Prices(limits.usage, _solve(logits, weight, limits, soft, _HARDENING), soft)


def is_ban(price: float) -> bool:
    return price > _BAN


def _cooling(logits: np.ndarray) -> list[float]:
    """The dual is nearly piecewise linear when the logits are far apart, so approach it from a smooth one."""
    spread = float(np.abs(logits[np.isfinite(logits)]).max(initial=1))
    return [_COOLING**power for power in range(int(np.log(spread) / np.log(_COOLING)), -1, -1)]


def _solve(
    logits: np.ndarray, weight: np.ndarray, limits: Limits, start: np.ndarray, temperatures: list[float]
) -> np.ndarray:
    """Minimize the dual, mean(T logsumexp((logits - price usage) / T)) + price bounds, over prices >= 0."""
    if not len(limits):
        return start
    from scipy.optimize import minimize  # slow to import, and predict does not need it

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
