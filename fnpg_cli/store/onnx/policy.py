"""The inputs and the decision of an exported policy. See docs/serving.md."""

import json

import numpy as np
from numpy import float32, float64

from fnpg_cli.constraints.prices import LEAD, TIE
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.text import label_order, quote
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Feature
from fnpg_cli.logs.words import LARGEST_FEATURE
from fnpg_cli.store.onnx.graph import Graph
from fnpg_cli.store.onnx.terms import Functions
from fnpg_cli.store.policy import Decider

_LOT, _OUTPUTS = "lot", ("action", "probabilities")
_ACTIONS = np.array([1], np.int64)  # the axis
_LOTS = float64(1e-12), float64(1)  # a lot of 0 would pick the first action, however unlikely


def to_onnx(decider: Decider, layout: Layout) -> bytes:
    names = _input_names(layout, bool(decider.uses))
    op, order = Graph([*names, *_OUTPUTS]), label_order(layout.actions)
    zero, stand_ins = op("ConstantOfShape", op("Shape", names[0])), decider.design.stand_ins
    x = op("Concat", *[_feature(op, *own) for own in zip(layout.features, stand_ins, strict=True)] or [zero], axis=1)
    functions = Functions(op, x, zero, decider.design)
    logits = op.cast(functions(decider.function), float64)  # as in predict: a ban's price would drown single precision
    for price, use in zip(decider.prices.hard, decider.uses, strict=True):
        used = op.cast(functions(use), float64) if use.terms else use.bias.astype(float64)
        logits = op("Sub", logits, op("Mul", used, float64(price)))
    if layout.eligibility_names:
        eligible = op("Concat", *(op.input(name, bool) for name in layout.eligibility_names), axis=1)
        logits = op("Where", eligible, logits, float64(-np.inf))
    top = op("ReduceMax", logits, axes=[1])
    if decider.uses:
        logits = op("Where", _winner(op, logits, len(order)), op("Add", top, float64(LEAD)), logits)
    # A model cannot raise an error, so a row that may have no action gets an empty one.
    some = op("Greater", top, float64(-np.inf))
    choice = op("Squeeze", op("Where", some, op("ArgMax", logits, axis=1), np.int64(len(order))), _ACTIONS)
    op.output("action", op("Gather", np.array([*layout.actions, ""], object), choice), object)
    chances = op("Where", some, op.cast(op("Softmax", logits, axis=1), float32), float32(0))
    op.output("probabilities", op.columns(chances, order), float32, len(order))
    return op.serialized({"actions": json.dumps([layout.actions[place] for place in order])})


def _input_names(layout: Layout, limited: bool) -> list[str]:
    names = [*(own.name for own in layout.features), *layout.eligibility_names, *[_LOT] * limited]
    if not names:
        raise FnpgError("This policy reads no columns, so an ONNX model would have no input. Export it --to json.")
    if clash := next((name for name in (_LOT, *_OUTPUTS) if [*names, *_OUTPUTS].count(name) > 1), None):
        raise FnpgError(f"The column {quote(clash)} has a name that the ONNX model needs. Rename it, and fit again.")
    return names


def _feature(op: Graph, feature: Feature, stand_in: float) -> str:
    """As `predict` reads it: what the feature cannot take is missing."""
    if feature.kind == "category":
        codes = {"keys_strings": list(feature.levels), "values_floats": list(map(float, range(len(feature.levels))))}
        return op("LabelEncoder", op.input(feature.name, object), default_float=np.nan, **codes)
    value = op.input(feature.name, float32)
    if feature.kind == "boolean":
        known = op("Or", op("Equal", value, float32(0)), op("Equal", value, float32(1)))
    else:
        known = op("LessOrEqual", op("Abs", value), float32(LARGEST_FEATURE))
    return op("Where", known, value, float32(stand_in))


def _winner(op: Graph, logits: str, actions: int) -> str:
    """(rows, actions) bool: the action that the lot picks; see `Prices.deciding`."""
    cumulative = op("CumSum", op("Softmax", op("Div", logits, float64(TIE)), axis=1), np.int64(1))
    lot = op("Clip", op.cast(op.input(_LOT, float32), float64), *_LOTS)
    passed = op("Less", cumulative, op("Mul", lot, op.columns(cumulative, [-1])))
    return op("Equal", op("ReduceSum", op.cast(passed, np.int64), _ACTIONS), np.arange(actions))
