"""Writing an ONNX graph as nested calls."""

from collections.abc import Iterable, Mapping
from itertools import count
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from fnpg_cli.version import __version__

_ML = "ai.onnx.ml"
_ML_OPERATORS = ("LabelEncoder", "TreeEnsembleRegressor")
_OPSETS, _IR_VERSION = {"": 15, _ML: 2}, 8  # old ones, so that old runtimes will do


class Graph:
    """A value is known by its name. An array that is given in its place becomes a constant."""

    def __init__(self, reserved: Iterable[str]) -> None:
        """`reserved` are the names of the inputs and outputs, which users chose."""
        self._nodes, self._constants = list[onnx.NodeProto](), list[onnx.TensorProto]()
        self._inputs, self._outputs = list[onnx.ValueInfoProto](), list[onnx.ValueInfoProto]()
        taken = set(reserved)
        self._names = (name for number in count() if (name := f"v{number}") not in taken)

    def __call__(self, operator: str, *values: str | np.ndarray | np.generic, **attributes: Any) -> str:
        names = [value if type(value) is str else self._constant(np.asarray(value)) for value in values]
        domain, result = _ML if operator in _ML_OPERATORS else None, next(self._names)
        self._nodes.append(helper.make_node(operator, names, [result], domain=domain, **attributes))
        return result

    def cast(self, value: str, kind: type) -> str:
        return self("Cast", value, to=_element(kind))

    def columns(self, value: str, places: Iterable[int]) -> str:
        return self("Gather", value, np.array(list(places), np.int64), axis=1)

    def input(self, name: str, kind: type) -> str:
        self._inputs.append(helper.make_tensor_value_info(name, _element(kind), ["rows", 1]))
        return name

    def output(self, name: str, value: str, kind: type, *shape: int | str) -> None:
        self._nodes.append(helper.make_node("Identity", [value], [name]))
        self._outputs.append(helper.make_tensor_value_info(name, _element(kind), list(shape)))

    def serialized(self, metadata: Mapping[str, str]) -> bytes:
        graph = helper.make_graph(self._nodes, "policy", self._inputs, self._outputs, self._constants)
        opsets = [helper.make_opsetid(*pair) for pair in _OPSETS.items()]
        model = helper.make_model(
            graph, opset_imports=opsets, ir_version=_IR_VERSION, producer_name="fnpg", producer_version=__version__
        )
        helper.set_model_props(model, dict(metadata))
        return bytes(model.SerializeToString())

    def _constant(self, array: np.ndarray) -> str:
        self._constants.append(numpy_helper.from_array(array, name := next(self._names)))
        return name


def _element(kind: type) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(kind))
