"""Logs in which not every row could get every action. What was never offered would often have done harm."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import softmax

from fnpg_cli.core.arrays import drawn

_HARM = 1.5  # of an action to the rows that were kept from it, which no model can learn


@dataclass(frozen=True)
class WithMenus:
    log: pl.DataFrame
    actions: list[str]  # the control is first
    action: np.ndarray
    open: np.ndarray  # (rows, actions)
    means: np.ndarray  # (rows, actions)

    def with_eligibility(self) -> pl.DataFrame:
        return self.log.with_columns(**{f"ok_{name}": self.open[:, place] for place, name in enumerate(self.actions)})

    def chosen(self, policy) -> np.ndarray:
        return policy.predict(self.with_eligibility())["action"].cast(pl.Enum(self.actions)).to_physical().to_numpy()

    def lift(self, chosen: np.ndarray) -> float:
        rows = np.arange(len(chosen))
        return float(np.mean(self.means[rows, chosen] - self.means[rows, self.action]))

    def effect(self, name: str, on_treated: bool = False) -> float:
        place = self.actions.index(name)
        rows = self.action == place if on_treated else self.open[:, place] & self.open[:, 0]
        return float(np.mean(self.means[rows, place] - self.means[rows, 0]))


WORLDS: dict[str, Callable[..., WithMenus]] = {}


def world(build: Callable) -> Callable[..., WithMenus]:
    """`build` gives its own columns, the actions, what is open, the logits of the choice, and the mean rewards."""

    def draw(rows: int = 2000, seed: int = 0, logged: bool = False) -> WithMenus:
        rng = np.random.default_rng([seed, *build.__name__.encode()])
        u, v, w = rng.normal(size=(3, rows, 1)).round(3)
        columns, actions, is_open, logits, means = build(rng, u, v, w)
        chances, means = softmax(np.where(is_open, logits, -np.inf), axis=1), means - _HARM * ~is_open
        got = np.arange(rows), (action := drawn(chances, rng.random(rows)))
        features = {name: values.ravel() for name, values in {**columns, "u": u, "v": v, "w": w}.items()}
        log = pl.DataFrame(features | {"action": np.array(actions)[action]})
        log = log.with_columns(reward=(means[got] + rng.normal(size=rows)).round(3))
        return WithMenus(log.with_columns(propensity=chances[got]) if logged else log, actions, action, is_open, means)

    WORLDS[build.__name__.replace("_", "-")] = draw
    return draw


@world
def rates_by_class(rng, u, v, w):
    """The riskier a class, the higher its rates may go. They are drawn evenly."""
    risk, rate = rng.choice(3, u.shape, p=[0.25, 0.3, 0.45]), np.arange(4)
    means = 0.25 * rate * (1 + np.tanh(2 * u)) - 0.1 * rate - 0.7 * risk + v
    return {"risk": np.array(["low", "medium", "high"])[risk]}, ["4", "6", "8", "10"], rate <= risk + 1, 0 * rate, means


@world
def drug_for_the_sick(rng, u, v, w):
    """Only those with a score over 60 may have it, and among them doctors choose."""
    score, drug = rng.uniform(0, 100, u.shape).round(1), np.arange(2)
    means = drug * (0.4 + 0.6 * u) - score / 40 + 0.5 * v
    return {"score": score}, ["none", "drug"], (score > 60) | (drug == 0), drug * (0.2 - 0.6 * v), means


@world
def plans_by_site(rng, u, v, w):
    """Each of twelve sites has two of the three plans."""
    site, plan = rng.integers(12, size=u.shape), np.arange(4)
    means = 0.4 * (plan > 0) + 0.5 * u * (plan == 1) + 0.5 * w * (plan == 2) + np.sin(site * 2.0) + 0.5 * v
    names = ["none", "basic", "plus", "family"]
    return {"site": np.char.add("s", site.astype(str))}, names, plan != 1 + site % 3, 0.3 * v * (plan > 0), means


@world
def two_columns(rng, u, v, w):
    """No calls to the old in the north, and no mail to the young anywhere."""
    age, north, offer = rng.integers(18, 80, u.shape), rng.random(u.shape) < 0.5, np.arange(3)
    is_open = ~((offer == 2) & north & (age > 50)) & ~((offer == 1) & (age < 30))
    means = (offer == 1) * (0.3 + 0.5 * u) + (offer == 2) * (0.5 - 0.4 * u) + age / 50 + 0.5 * north + 0.5 * v
    columns = {"age": age, "region": np.where(north, "north", "south")}
    return columns, ["none", "mail", "call"], is_open, np.array([0.5, 0, 0]) + 0.3 * w * (offer == 1), means


@world
def slanting_edge(rng, u, v, w):
    """A loan needs the sum of two features to be high enough."""
    loan = np.arange(2)
    means = loan * (0.4 + 0.6 * u) + 0.5 * (v + w)
    return {}, ["none", "loan"], (v + w > -0.7) | (loan == 0), 0.3 * loan * u, means


if __name__ == "__main__":
    names = {"u": "loyalty", "v": "income", "w": "tenure"}
    print(rates_by_class(3000, logged=True).log.rename(names).write_csv(float_precision=4), end="")
