"""Algorithm 1 of the paper."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fnpg_cli.learning.flow import Path, follow
from fnpg_cli.learning.objective import Objective
from fnpg_cli.learning.problem import Problem, Start
from fnpg_cli.models.terms import Sum


@dataclass(frozen=True)
class Run:
    """One run of the algorithm. A policy's logits are those of a `Sum` plus the problem's offset."""

    start: Start
    path: Path
    chosen: int  # the selected step of the path
    moved: Callable[[int], Sum]  # the change of the logits over the first steps
    policy: Sum  # the one that was selected, which the regret bound is about
    flow_rows: Objective
    selection_rows: Objective

    @property
    def entropy(self) -> float:
        return self.flow_rows.entropy

    @property
    def interior(self) -> bool:
        return 0 < self.chosen < len(self.path.times) - 1


def algorithm_1(
    problem: Problem, maximize_j: Callable[[], Start], flow_rows: Objective, selection_rows: Objective
) -> Run:
    # 1. Start from the policy in the class that maximizes J.
    start = maximize_j()

    # 2. From there, follow the natural gradient flow (NPGF) of J on the flow rows.
    field = problem.policy_class.field(problem.contexts, flow_rows.rows)
    path = follow(field, _at_start(problem, start, flow_rows), _at_start(problem, start, selection_rows))

    # 3. Select the time at which J is highest on the selection rows.
    chosen = int(np.argmax(path.selection_values))

    return Run(start, path, chosen, field.moved, start.first_logits + field.moved(chosen), flow_rows, selection_rows)


def _at_start(problem: Problem, start: Start, objective: Objective) -> tuple[Objective, np.ndarray]:
    rows = objective.rows
    logits = start.out_of_fold(rows) if start.out_of_fold else problem.contexts.apply(start.first_logits, rows)
    return objective, logits + problem.offset(rows)
