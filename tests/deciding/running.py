"""Running an exported policy in ONNX Runtime."""

import json
import warnings

import numpy as np
import onnx
import onnxruntime
import polars as pl
from deciding.offers import chances

from fnpg_cli.core.randomness import Stream, label_keys, uniform

KINDS = {"tensor(float)": pl.Float32, "tensor(string)": pl.String, "tensor(bool)": pl.Boolean}


def session(fitted):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    onnx.checker.check_model(model := fitted.export("onnx"), full_check=True)
    return onnxruntime.InferenceSession(model, options)


def run(model, rows):
    columns = {given.name: rows[given.name].cast(KINDS[given.type]) for given in model.get_inputs()}
    filled = {name: cells.fill_null("") if cells.dtype == pl.String else cells for name, cells in columns.items()}
    return model.run(["action", "probabilities"], {name: cells.to_numpy()[:, None] for name, cells in filled.items()})


def with_lots(rows, key, seed=0):
    return rows.with_columns(lot=uniform(label_keys(rows[key].cast(pl.String)), Stream.LOTS.seed(seed)))


def assert_agree(fitted, model, rows, seed=0):
    rows = with_lots(rows.with_columns(key=pl.Series([f"id {place}" for place in range(len(rows))])), "key", seed)
    with warnings.catch_warnings(action="ignore"):
        expected = fitted.predict(rows, key="key", seed=seed)
    action, probabilities = run(model, rows)
    assert action.tolist() == expected["action"].to_list()
    np.testing.assert_allclose(probabilities, chances(expected), atol=2e-4)
    assert [
        f"p_{action}" for action in json.loads(model.get_modelmeta().custom_metadata_map["actions"])
    ] == expected.columns[2:]
