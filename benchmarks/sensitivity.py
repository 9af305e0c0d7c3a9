"""Is the robustness value DoubleML's, given the same predictions?

The lift of treating everyone is the share untreated times the effect on the untreated. DoubleML estimates that effect
as its ATTE with the arms swapped, and a robustness value does not depend on the scale.
"""

import doubleml
import numpy as np
from lightgbm import LGBMClassifier, LGBMRegressor
from page import Benchmark
from scipy.special import expit

from fnpg_cli.core.arrays import one_hot
from fnpg_cli.evaluation.value.estimation import Estimation
from fnpg_cli.evaluation.value.tally import POLICY, Tally
from fnpg_cli.nuisance.scored_rows import ScoredRows

CASES = [(2000, 0.2, 0.5), (2000, 1.0, 1.0), (20_000, 0.2, 1.0), (20_000, 1.0, 0.5)]  # rows, effect, confounding
TREES = {"n_estimators": 100, "num_leaves": 6, "learning_rate": 0.05, "verbose": -1, "n_jobs": 1}
CLIP = 0.01  # DoubleML's default for propensities
TOLERANCE = 0.001


def both(rows: int, effect: float, confounding: float) -> tuple[float, float]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 4))
    untreated = (rng.random(rows) > expit(confounding * x[:, 0])).astype(int)
    reward = x[:, 0] + np.sin(x[:, 1]) + effect * (1 - untreated) + rng.normal(size=rows)
    data = doubleml.DoubleMLData.from_arrays(x, reward, untreated)
    np.random.seed(0)  # DoubleML draws its folds from the global generator
    theirs = doubleml.DoubleMLIRM(data, LGBMRegressor(**TREES), LGBMClassifier(**TREES), score="ATTE").fit()
    theirs.sensitivity_analysis()

    predictions = {name: values.ravel() for name, values in theirs.predictions.items()}
    chance = predictions["ml_m"].clip(CLIP, 1 - CLIP)
    predicted = np.column_stack([predictions["ml_g0"], predictions["ml_g1"]])
    estimated, unit = np.column_stack([1 - chance, chance]), np.arange(rows)
    logged = estimated[unit, untreated]
    scored = ScoredRows(untreated, reward, logged, np.ones(rows), unit, predicted, 2, np.zeros(2), estimated)
    ours = Estimation(Tally.of(scored, {POLICY: one_hot(0 * untreated, 2)}, np.zeros(0)))
    lift = ours.lift_over_logging().estimate
    return ours.sensitivity(None).robustness_value(lift), float(theirs.sensitivity_params["rv"][0])


if __name__ == "__main__":
    run = Benchmark(__doc__, "sensitivity")
    with run.table("sensitivity", "Rows", "Effect", "Confounding", "fnpg", "DoubleML") as table:
        for rows, effect, confounding in CASES:
            ours, theirs = both(rows, effect, confounding)
            table.row(f"{rows:,}", effect, confounding, f"{ours:.2%}", f"{theirs:.2%}")
            table.target(f"agreement on {rows:,} rows with an effect of {effect}", abs(ours - theirs) <= TOLERANCE)
    run.finish()
