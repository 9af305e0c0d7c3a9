"""The Python API, which the commands wrap. Each flag is a keyword, and results are what `--json` prints.

Jobs that need LightGBM, SciPy's optimizers or Dask are imported when they are called, to keep the others quick.
"""

from fnpg_cli.api.evaluating import evaluate
from fnpg_cli.api.logs import ingest, simulate
from fnpg_cli.api.policy import Policy, fit, load

__all__ = ["Policy", "evaluate", "fit", "ingest", "load", "simulate"]
