"""Checking stored trees as a file is opened, so that damage shows then and not while deciding."""

import numpy as np

from fnpg_cli.files import maxima
from fnpg_cli.models.forest import NO_LEAF
from fnpg_cli.models.terms import Fixed, OwnOutput, Sum, Trees, as_sum


def check_trees(function: Sum, features: int) -> None:
    """Raises ValueError unless all its trees are sound, read so many features and give a number for each action."""
    for term in function.terms:
        if isinstance(term, Fixed):
            check_trees(term.function, features + len(term.values))
        elif isinstance(term, OwnOutput):
            check_trees(as_sum(term.model, int(term.lines.values.max()) + 1), features)
        elif isinstance(term, Trees) and not (len(term.bias) in (1, len(function.bias)) and _sound(term, features)):
            raise ValueError("not a model that fnpg wrote")


def _sound(trees: Trees, features: int) -> bool:
    forest, questions = trees.forest, trees.forest.questions
    (count, leaves, width), (asked, codes) = forest.values.shape, questions.levels.T
    return (
        forest.divides.shape == forest.asks.shape == (count, leaves - 1)
        and forest.divides.dtype == np.uint8
        and bool(((forest.divides < np.arange(1, leaves)) | (forest.divides == NO_LEAF)).all())
        and forest.output.shape == (count,)
        and _below(forest.output, len(trees.bias) - width + 1)
        and _below(np.diff(forest.output), len(trees.bias))
        and _below(forest.asks, len(questions))
        and _below(questions.feature, features)
        and questions.threshold.shape == questions.if_missing.shape == (len(questions) - len(np.unique(asked)),)
        and _below(asked - len(questions.threshold), len(questions) - len(questions.threshold))
        and _below(codes, maxima.LEVELS)
    )


def _below(positions: np.ndarray, end: int) -> bool:
    return positions.dtype == np.int32 and bool(((positions >= 0) & (positions < end)).all())
