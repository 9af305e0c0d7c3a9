"""The coefficients of a catalogue's linear policy, under the names of their features."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fnpg_cli.logs.layout import Layout
from fnpg_cli.models.design import Design
from fnpg_cli.models.terms import Bilinear, Sum

_MOST = 200  # of each kind; a wide log has tens of thousands


@dataclass(frozen=True)
class Coefficient:
    features: list[str]  # one, or the two of a product
    coefficient: float


def coefficients(function: Sum, design: Design, layout: Layout, entropy: float) -> list[Coefficient]:
    """The largest first, in reward units for each standard deviation. Those of the context alone decide nothing."""
    names, found = _column_names(design, layout), list[Coefficient]()
    for weight, term in zip(function.weights, function.terms, strict=True):
        if isinstance(term, Bilinear):
            found += [
                Coefficient(features, weight * entropy * value) for features, value in _of_term(term, names, layout)
            ]
    return sorted(found, key=lambda term: -abs(term.coefficient))


def _of_term(term: Bilinear, names: list[str], layout: Layout) -> Iterator[tuple[list[str], float]]:
    left, right = [*([names[column]] for column in term.left), []], [names[column] for column in term.right]
    for row, column, value in _largest(term.slopes[:, :-1]):
        yield [*left[row], right[column]], value
    for item, _, value in _largest(term.effects.values[:, None]):
        yield [f"{layout.roles.action}={layout.actions[item]}"], value
    sloped = np.flatnonzero(term.lines.values)
    for line, column, value in _largest(term.item_slopes[1:]):
        yield [*left[column], f"{layout.roles.action}={layout.actions[sloped[line]]}"], value


def _largest(values: np.ndarray) -> Iterator[tuple[int, int, float]]:
    for place in np.argsort(-np.abs(values), axis=None, kind="stable")[: min(_MOST, np.count_nonzero(values))].tolist():
        yield place // values.shape[1], place % values.shape[1], float(values.flat[place])


def _column_names(design: Design, layout: Layout) -> list[str]:
    features, levels = layout.features, zip(design.level_feature, design.level_code, strict=True)
    return [
        *(features[place].name for place in design.numbers),
        *(f"{features[place].name} is missing" for place in design.with_gaps),
        *(f"{features[place].name}={features[place].levels[code]}" for place, code in levels),
    ]
