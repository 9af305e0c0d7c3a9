"""The estimators of a policy's value. Each is a file here that defines ESTIMATOR; its name is its key in the JSON."""

from importlib import import_module

from fnpg_cli.evaluation.estimator import Estimator

_NAMES = ("dr", "ips", "snips", "dm")

ESTIMATORS: dict[str, Estimator] = {name: import_module(f"{__name__}.{name}").ESTIMATOR for name in _NAMES}
