"""What `explain` shows, worked out during `fit` because the policy file holds no rows."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.prices import masked
from fnpg_cli.evaluation.estimators import Estimators
from fnpg_cli.evaluation.heldout import Fold, Scoring
from fnpg_cli.evaluation.tally import Tally, one_hot
from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.folds import thinned
from fnpg_cli.parallel import Cores
from fnpg_cli.rules.search import grow_rules
from fnpg_cli.rules.tree import Tree

_ROWS = 50_000
_SHUFFLED_CELLS = 12_000  # rows * features
_MARKUPS = (1.0, 1.15, 1.5)  # a leaf is all or nothing, so at the policy's own prices it may just miss a limit


def explanation(scoring: Scoring, fold: Fold, eligible_prefix: str | None, cores: Cores) -> dict[str, Any]:
    """Rules of each depth, grown on the rows that the fold's policy learned from and valued on the fold."""
    problem, learned, limits = scoring.learning.problem, fold.learned, scoring.limits
    importance = _importance(scoring, fold, cores)
    some = thinned(np.arange(len(learned.rewards.rows)), min(_ROWS, 2_000_000 // problem.inputs.actions), problem.seed)
    log = scoring.log.take(learned.rewards.rows[some])
    # Halfway between the reward model and its doubly robust scores: half the noise, and what the model missed shows.
    scores = (learned.scores[some] + learned.rewards.predicted[some] - problem.costs) / 2 + problem.caution / 10
    charge = learned.entropy * fold.prices.hard @ limits.usage

    def grown(markup: float) -> dict[int, Tree]:
        priced = scores - markup * np.minimum(charge, 100)
        return grow_rules(
            log.x,
            log.features,
            priced,
            weight=log.weight,
            eligible=log.eligible,
            priority=importance,
            seed=problem.seed,
        )

    candidates = cores.map(grown, _MARKUPS if charge.any() else _MARKUPS[:1])
    columns = None if eligible_prefix is None else {action: eligible_prefix + action for action in log.actions}

    def described(depth: int) -> dict[str, Any]:
        tree, feasible = _within_limits([trees[depth] for trees in candidates], log, scores, limits)
        shares = np.bincount(tree.leaves(log.x), log.weights, len(tree.rankings)) / log.weights.sum()
        document = tree.to_document(log.features, log.actions, columns, shares)
        return {"document": document, "within_limits": feasible} | _valued(tree, scoring, fold)

    ranked = [place for place in np.argsort(-importance, kind="stable") if importance[place] > 0]
    return {
        "drivers": {log.features[place].name: float(importance[place] / importance.sum()) for place in ranked},
        "scored_rows": len(fold.rows),
        "rules": cores.map(described, sorted(candidates[0])),
    }


def _importance(scoring: Scoring, fold: Fold, cores: Cores) -> np.ndarray:
    """(features,) how much, by the policy's own logits, its decisions lose when a feature is shuffled."""
    problem, features = scoring.learning.problem, len(scoring.log.features)
    log = scoring.log.take(thinned(fold.rows, max(_SHUFFLED_CELLS // max(features, 12), 100), problem.seed))
    order = np.random.default_rng(problem.seed).permutation(len(log))

    def logits(x: np.ndarray) -> np.ndarray:
        found = scoring.learning.final.sketch(x, problem.inputs.design.expand(x)) + problem.caution
        return masked(found, log.eligible) - fold.prices.hard @ fold.prices.usage

    intact = logits(log.x)

    def loss(feature: int) -> float:
        x = log.x.copy()
        x[:, feature] = x[order, feature]
        return float(log.weights @ (intact.max(axis=1) - intact[np.arange(len(x)), logits(x).argmax(axis=1)]))

    return np.array(cores.map(loss, range(features)))


def _within_limits(trees: list[Tree], log: Log, scores: np.ndarray, limits: Limits) -> tuple[Tree, bool]:
    """The most valuable way to give one of the trees' leaves their first choices within the limits, if there is one."""
    if not len(limits):
        return trees[0], True
    best, share, actions = (-np.inf, trees[0]), log.weights / log.weights.sum(), len(log.actions)
    for tree in trees:
        leaf, leaves = tree.leaves(log.x), len(tree.rankings)
        sums = np.empty((1 + len(limits), leaves, actions))  # the value, then each limit's use
        for action in range(actions):
            choice = tree.with_first_choices([action] * leaves).decide(log.x, log.eligible)
            columns = [scores[np.arange(len(log)), choice], *limits.usage[:, choice]]
            sums[:, :, action] = [np.bincount(leaf, share * column, leaves) for column in columns]
        one_each = LinearConstraint(np.kron(np.eye(leaves), np.ones(actions)), 1, 1)
        within = LinearConstraint(sums[1:].reshape(len(limits), -1), ub=limits.bounds + 1e-9)
        found = milp(-sums[0].ravel(), constraints=[one_each, within], integrality=1, bounds=Bounds(0, 1))
        if found.success and -found.fun > best[0]:
            best = -found.fun, tree.with_first_choices(found.x.reshape(leaves, actions).argmax(axis=1))
    return best[1], bool(np.isfinite(best[0]))


def _valued(tree: Tree, scoring: Scoring, fold: Fold) -> dict[str, Any]:
    tally, limits = Tally(), scoring.limits
    for block, log, scored, decisions in scoring.batches(fold):
        choice = tree.decide(scoring.log.x[fold.rows[block]], log.eligible)
        tally.add(scored, {"value": one_hot(choice, len(log.actions)), "policy": decisions}, limits.usage)
    found = Estimators(tally)
    return {
        "value": found.dr().signed(scoring.learning.scale.sign).interval(),
        "loss": found.lift("policy").signed(-1).interval(),
        "limits": {
            name: {"limit": float(bound), "use": use.interval()}
            for (name, use), bound in zip(found.uses(limits).items(), limits.bounds, strict=True)
        },
    }
