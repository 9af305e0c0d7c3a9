"""What every trainer of a reward model looks like: a generator that yields after each step of training."""

import copy
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fnpg_cli.models.terms import Network, OwnOutput, Term, Trees
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.rewards import Examples
from fnpg_cli.nuisance.trainers.products import ProductSpace


@dataclass(frozen=True)
class TrainingStep:
    losses: Sequence[float]  # one for each set of examples that it is checked on
    model: Callable[[], Term]  # the model as it was at this step, to be asked for once training is closed


Training = Generator[TrainingStep, None, None]  # closed when no more steps are wanted
Trainer = Callable[[Contexts, Examples, Sequence[Examples], int], Training]  # (contexts, train, checks, seed)


def as_one_action(
    trainer: Trainer, contexts: Contexts, train: Examples, checks: Sequence[Examples], seed: int
) -> Training:
    """Trains a model of fixed actions on a catalogue. It tells the candidates apart by their features alone."""
    train, *checks = (replace(examples, action=np.zeros_like(examples.action)) for examples in (train, *checks))
    return trainer(contexts, train, checks, seed)


def by_item(trainer: Trainer, contexts: Contexts, train: Examples, checks: Sequence[Examples], seed: int) -> Training:
    """Each item that was logged often is an action. That finds, in the context, what its features do not say."""
    space, by_line = ProductSpace.of(contexts), copy.copy(contexts.of_rows_alone())
    lines, of_context = space.lines, np.isin(np.arange(contexts.dense.shape[1]), space.context)
    by_line.dense = contexts.dense * of_context
    line, by_line.actions = lines(contexts.x, contexts.dense)[:, 0], int(lines.values.max()) + 1
    train, *checks = (replace(examples, action=line[examples.rows]) for examples in (train, *checks))

    def model(step: TrainingStep) -> OwnOutput:
        found = step.model()
        assert isinstance(found, Network | Trees)
        if isinstance(found, Network):
            found = replace(found, slopes=(found.slopes[0] * of_context[:, None], *found.slopes[1:]))
        return OwnOutput(found, lines)

    with closing(trainer(by_line, train, checks, seed)) as training:
        for step in training:
            yield TrainingStep(step.losses, partial(model, step))
