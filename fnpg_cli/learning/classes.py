"""The two policy classes: how each finds the natural gradient, and collects its steps into a function."""

from typing import Protocol

import lightgbm
import numpy as np

from fnpg_cli.learning.objective import Point
from fnpg_cli.learning.tangent import Basis, Columns, Leaves, natural_gradient
from fnpg_cli.nuisance.sample import Inputs
from fnpg_cli.policies.terms import LIGHTGBM, Linear, Sum, Trees

TREE = {"num_leaves": 8, "min_data_in_leaf": 20, "min_sum_hessian_in_leaf": 1.0, "feature_fraction": 0.8}


class Field(Protocol):
    """The natural gradient field of a class on the flow rows. It remembers the steps taken along it."""

    damping: float
    iterations: int

    def tangent(self, point: Point) -> Basis:
        """The tangent space at a point, on the flow rows."""

    def elsewhere(self, rows: np.ndarray) -> Basis:
        """The latest tangent space on other rows."""

    def move(self, coefficients: np.ndarray) -> None:
        """Record a step in the latest tangent space."""

    def moved(self, steps: int) -> Sum:
        """The sum of the first steps, as a function of the features."""

    def function(self, coefficients: np.ndarray) -> Sum:
        """A member of the latest tangent space, as a function of the features."""


def gradient(field: Field, basis: Basis, point: Point) -> np.ndarray:
    return natural_gradient(basis, point, field.damping, field.iterations)


class LinearField:
    iterations = 12

    def __init__(self, inputs: Inputs, rows: np.ndarray, damping: float = 5.0) -> None:
        self.inputs, self.damping = inputs, damping
        self._basis = Columns(inputs.dense[rows])
        self._totals = [np.zeros((inputs.dense.shape[1] + 1, inputs.actions))]

    def tangent(self, point: Point) -> Basis:
        return self._basis

    def elsewhere(self, rows: np.ndarray) -> Basis:
        return Columns(self.inputs.dense[rows])

    def move(self, coefficients: np.ndarray) -> None:
        self._totals.append(self._totals[-1] + coefficients)

    def moved(self, steps: int) -> Sum:
        return self.function(self._totals[steps])

    def function(self, coefficients: np.ndarray) -> Sum:
        return linear_function(coefficients)


class TreeField:
    """LightGBM grows a tree for each action from the gradient and the Fisher diagonal. Their leaves span the
    tangent space; the leaf values then come from the full Fisher solve, which couples the actions."""

    iterations = 4

    def __init__(self, inputs: Inputs, rows: np.ndarray, damping: float = 20.0) -> None:
        self.inputs, self.damping, self._x = inputs, damping, inputs.x[rows]
        params = inputs.params | TREE | {"objective": "none", "num_class": inputs.actions, "lambda_l2": damping}
        self._booster = lightgbm.Booster(params, inputs.binned(rows, np.zeros(len(rows)), np.ones(len(rows))))
        self._grown = False  # when nothing can be split, the tangent space is a constant for each action
        self._totals = [(0, np.zeros(inputs.actions))]  # rounds and constants after each step

    def tangent(self, point: Point) -> Basis:
        derivatives = -point.gradient, point.curvature + 1e-12
        self._grown = not self._booster.update(fobj=lambda scores, data: derivatives)
        basis = self._leaves(self._x)
        self._sizes = basis.cells.max(axis=0) // self.inputs.actions + 1
        if not self._grown and self._booster.current_iteration() > self._totals[-1][0]:
            self._set(np.zeros((1, self.inputs.actions)))  # LightGBM keeps a first round even if it is empty
        return basis

    def elsewhere(self, rows: np.ndarray) -> Basis:
        return self._leaves(self.inputs.x[rows])

    def move(self, coefficients: np.ndarray) -> None:
        constants = self._totals[-1][1]
        if self._grown:
            self._set(coefficients)
        else:
            constants = constants + coefficients[0]
        self._totals.append((self._booster.current_iteration(), constants))

    def moved(self, steps: int) -> Sum:
        rounds, constants = self._totals[steps]
        return self._trees(0, rounds, constants)

    def function(self, coefficients: np.ndarray) -> Sum:
        if not self._grown:
            return Sum(coefficients[0])
        self._set(coefficients)
        return self._trees(self._booster.current_iteration() - 1, 1, np.zeros(self.inputs.actions))

    def _leaves(self, x: np.ndarray) -> Leaves:
        leaves = np.zeros((len(x), self.inputs.actions), np.intp)
        if self._grown and len(x):
            latest = self._booster.current_iteration() - 1
            found = self._booster.predict(x, start_iteration=latest, num_iteration=1, pred_leaf=True, **LIGHTGBM)
            leaves = np.asarray(found)
        return Leaves(leaves, int(TREE["num_leaves"]))

    def _set(self, coefficients: np.ndarray) -> None:
        first = (self._booster.current_iteration() - 1) * self.inputs.actions
        for action, size in enumerate(self._sizes):
            for leaf in range(size):
                self._booster.set_leaf_output(first + action, leaf, float(coefficients[leaf, action]))

    def _trees(self, first: int, rounds: int, constants: np.ndarray) -> Sum:
        if not rounds:
            return Sum(constants)
        text = self._booster.model_to_string(num_iteration=rounds, start_iteration=first)
        return Sum(constants, (1.0,), (Trees((text,), np.zeros(self.inputs.actions, np.float32)),))


def field(policy_class: str, inputs: Inputs, rows: np.ndarray) -> Field:
    """Where no feature can be split, the tree class has only its linear terms."""
    if policy_class == "tree" and inputs.splittable and len(rows) >= 2 * TREE["min_data_in_leaf"]:
        return TreeField(inputs, rows)
    return LinearField(inputs, rows)


def linear_function(coefficients: np.ndarray) -> Sum:
    slopes = coefficients[:-1].astype(np.float32)
    return Sum(coefficients[-1], (1.0,), (Linear(slopes, np.zeros(slopes.shape[1], np.float32)),))
