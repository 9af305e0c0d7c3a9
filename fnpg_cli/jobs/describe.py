"""What `fit` works out for `diagnose` and `explain`, and the warnings that need the rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fnpg_cli.core.cores import Cores
from fnpg_cli.core.notices import Notice
from fnpg_cli.evaluation.bound import Gradients
from fnpg_cli.evaluation.budget_curve import budget_curve
from fnpg_cli.evaluation.diagnosis import Diagnosis, RegretBound
from fnpg_cli.evaluation.drift import drift_notices
from fnpg_cli.evaluation.headroom import Headroom
from fnpg_cli.evaluation.heldout import HeldOut
from fnpg_cli.evaluation.nuisance_checks import propensity_fit, reward_fit
from fnpg_cli.evaluation.outlook import Outlook
from fnpg_cli.evaluation.run_checks import assumptions, estimated_bound, flow_path
from fnpg_cli.evaluation.sensitivity import Benchmark, strongest_confounder
from fnpg_cli.jobs.setup import Setup
from fnpg_cli.jobs.train import Trained
from fnpg_cli.learning.problem import Problem
from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.folds import Basis
from fnpg_cli.rules.drivers import drivers, feature_importance
from fnpg_cli.rules.explain import explain
from fnpg_cli.rules.explanation import Explanation


@dataclass(frozen=True)
class Description:
    basis: Basis
    diagnosis: Diagnosis
    explanation: Explanation
    benchmark: Benchmark | None
    notices: list[Notice]


def describe(log: Log, setup: Setup, trained: Trained, folds: Sequence[HeldOut], cores: Cores) -> Description:
    layout, scale, problem, run = setup.layout, setup.scale, trained.problem, trained.run
    nuisance, holdout, trial = trained.nuisance, trained.holdout, trained.trials[0]
    notices = list(holdout.notices)
    if log.time is not None:
        notices += drift_notices(log, problem.contexts, trained.examples, trial.scores, folds[0], setup.seed)
    gradients, outlook = Gradients.of(problem, run), outlook_of(setup, trained)
    diagnosis = Diagnosis(
        flow_path(run, gradients, scale),
        bound_of(trained.log, setup, trained, outlook, gradients),
        assumptions(run, gradients, log, layout, scale, setup.limits, setup.settings),
        reward_fit(trained.examples, folds, nuisance.scores.model),
        propensity_fit(log, trained.propensities.logged),
        budget_curve(log, folds, layout.money.per_reward, setup.seed, cores),
        _headroom(setup, problem, outlook),
    )
    importance = feature_importance(
        trained.policy.quick_logits, trial.uses.functions, problem, trained.log, folds[0], cores
    )
    uses = trial.uses.predicted, trial.uses.doubly_robust
    if not layout.action_set.supports("--depth"):
        names = [feature.name or str(layout.roles.action) for feature in layout.inputs]
        rules = Explanation(drivers(importance, names), 0, [], [])
    else:
        rules = explain(problem, log, trial.scores, uses, folds[0], trial.policy.entropy, importance, layout, cores)
    return Description(holdout.basis, diagnosis, rules, strongest_confounder(log, setup.seed), notices)


def _headroom(setup: Setup, problem: Problem, outlook: Outlook) -> Headroom | None:
    """None where a limit rests on an outcome: its model's errors would count too, and are not known.

    None too where it would be that of choosing from the shortlists, which is less.
    """
    if setup.limits.measured.any() or setup.layout.action_set.shortlisted:
        return None
    layout, scale = setup.layout, setup.scale
    paid = scale.cost_rate and scale.cost_rate * (layout.outcomes[0].high - layout.outcomes[0].low)
    ceiling = float(np.ptp(layout.reward_range) + np.ptp(setup.limits.costs) + paid)
    return Headroom.of(outlook, not problem.policy_class.universal, scale.spread, ceiling)


def outlook_of(setup: Setup, trained: Trained) -> Outlook:
    nuisance, plug_in = trained.nuisance, not setup.settings.as_printed
    return Outlook.of(trained.problem, nuisance.scores, nuisance.uncertainty, trained.policy, setup.limits, plug_in)


def bound_of(log: Log, setup: Setup, trained: Trained, outlook: Outlook, gradients: Gradients) -> RegretBound:
    return estimated_bound(trained.problem, trained.run, gradients, log, trained.nuisance.scores, outlook, setup.scale)
