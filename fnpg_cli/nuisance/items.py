"""Two ways to train a model of fixed actions on a catalogue, whose slots mean nothing to it."""

import copy
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from fnpg_cli.models.terms import Network, OwnOutput, Trees
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.examples import Examples
from fnpg_cli.nuisance.products import ProductSpace
from fnpg_cli.nuisance.training import Step, Trainer, Training


def as_one_action(
    trainer: Trainer, contexts: Contexts, train: Examples, checks: Sequence[Examples], seed: int
) -> Training:
    """The model tells the candidates apart by their features alone."""
    train, *checks = (replace(own, action=np.zeros_like(own.action)) for own in (train, *checks))
    return trainer(contexts, train, checks, seed)


def by_item(trainer: Trainer, contexts: Contexts, train: Examples, checks: Sequence[Examples], seed: int) -> Training:
    """Each item that was logged often is an action. That finds, in the context, what its features do not say."""
    space, by_line = ProductSpace.of(contexts), copy.copy(contexts.of_rows_alone())
    lines, of_context = space.lines, np.isin(np.arange(contexts.dense.shape[1]), space.context)
    by_line.dense = contexts.dense * of_context
    line, by_line.actions = lines(contexts.x, contexts.dense)[:, 0], int(lines.values.max()) + 1
    train, *checks = (replace(own, action=line[own.rows]) for own in (train, *checks))

    def model(step: Step) -> OwnOutput:
        found = step.model()
        assert isinstance(found, Network | Trees)
        if isinstance(found, Network):
            found = replace(found, slopes=(found.slopes[0] * of_context[:, None], *found.slopes[1:]))
        return OwnOutput(found, lines)

    with closing(trainer(by_line, train, checks, seed)) as training:
        for step in training:
            yield Step(step.losses, partial(model, step))
