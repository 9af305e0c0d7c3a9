"""What every trainer of a reward model looks like: a generator that yields after each step of training."""

import copy
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fnpg_cli.core.cores import BLOCK_ROWS, blocks
from fnpg_cli.models.terms import ByItem, Linear, Network, OwnOutput, Term, Trees
from fnpg_cli.nuisance.contexts import CandidateContexts, Contexts
from fnpg_cli.nuisance.rewards import Examples

_MOST_ITEMS, _LEAST_ITEM_ROWS = 200, 15  # with an output of their own, as a fixed action has


@dataclass(frozen=True)
class TrainingStep:
    losses: Sequence[float]  # one for each set of examples that it is checked on
    model: Callable[[], Term]  # the model as it was at this step, to be asked for once training is closed


Training = Generator[TrainingStep, None, None]  # closed when no more steps are wanted
Trainer = Callable[[Contexts, Examples, Sequence[Examples], int], Training]  # (contexts, train, checks, seed)


def checked(model: Term, contexts: Contexts, checks: Sequence[Examples]) -> TrainingStep:
    def loss(check: Examples) -> float:
        parts = (check.take(block) for block in blocks(len(check), BLOCK_ROWS))
        return sum(part.loss(model(contexts.x[part.rows], contexts.dense[part.rows])) for part in parts)

    return TrainingStep([loss(check) for check in checks], lambda: model)


def as_one_action(
    trainer: Trainer, contexts: Contexts, train: Examples, checks: Sequence[Examples], seed: int
) -> Training:
    """Trains a model of fixed actions on a catalogue. It tells the candidates apart by their features alone."""
    train, *checks = (replace(examples, action=np.zeros_like(examples.action)) for examples in (train, *checks))
    return trainer(contexts, train, checks, seed)


def common_items(contexts: CandidateContexts) -> ByItem:
    """An output for each item that was logged often, from 1. The others share output 0."""
    rows = np.bincount(contexts.x[:, contexts.item].astype(np.intp), minlength=contexts.items + 1)
    common = np.isin(np.arange(len(rows)), np.argsort(-rows, kind="stable")[:_MOST_ITEMS]) & (rows >= _LEAST_ITEM_ROWS)
    return ByItem(contexts.item, (np.cumsum(common) * common).astype(np.int32))


def by_item(
    lines: ByItem, trainer: Trainer, contexts: CandidateContexts, train: Examples, checks: Sequence[Examples], seed: int
) -> Training:
    """Each common item is an action. That finds, in the context, what its features do not say."""
    by_line, of_context = copy.copy(contexts.of_rows_alone()), contexts.design.sources < contexts.offers.column
    of_context |= contexts.design.sources >= contexts.offers.columns.stop
    by_line.dense = contexts.dense * of_context
    line, by_line.actions = lines(contexts.x, contexts.dense)[:, 0], int(lines.values.max()) + 1
    train, *checks = (replace(examples, action=line[examples.rows]) for examples in (train, *checks))

    def model(step: TrainingStep) -> OwnOutput:
        found = step.model()
        assert isinstance(found, Linear | Network | Trees)
        if isinstance(found, Network):
            found = replace(found, slopes=(found.slopes[0] * of_context[:, None], *found.slopes[1:]))
        return OwnOutput(found, lines)

    with closing(trainer(by_line, train, checks, seed)) as training:
        for step in training:
            yield TrainingStep(step.losses, partial(model, step))
