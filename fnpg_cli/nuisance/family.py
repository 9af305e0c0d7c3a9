"""The kinds of reward, and how a model's outputs and loss differ between them."""

import numpy as np

from fnpg_cli.core.arrays import sigmoid


class Family:
    """Any number, fitted by least squares. Another kind overrides what is different for it."""

    logistic = False  # as a fitted term stores it
    quadratic = True  # the loss is, so that Newton's method needs one step, and the noise has a size to be learned
    bounded = False
    objective = "l2"  # LightGBM's
    prior_mean = 0.0
    most_curvature = 1.0

    def link(self, mean: float) -> float:
        """To the scale that the models add up on."""
        return mean

    def mean(self, out: np.ndarray) -> np.ndarray:
        return out

    def curvature(self, weight: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Of the weighted loss, in a model's outputs."""
        return weight

    def spread(self, target: np.ndarray, mean: float) -> float:
        return float(target.std())

    def informative_share(self, mean: float) -> float:
        """Of the rows: a yes/no reward is as informative as its rarer outcome is frequent."""
        return 1.0


class YesNo(Family):
    logistic, quadratic, bounded = True, False, True
    objective, prior_mean, most_curvature = "cross_entropy", 0.5, 0.25

    def link(self, mean: float) -> float:
        return float(np.log(mean / (1 - mean)))

    def mean(self, out: np.ndarray) -> np.ndarray:
        return sigmoid(out)

    def curvature(self, weight: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return weight * mean * (1 - mean)

    def spread(self, target: np.ndarray, mean: float) -> float:
        return float(np.sqrt(mean * (1 - mean)))

    def informative_share(self, mean: float) -> float:
        return min(mean, 1 - mean)


NUMBER, YES_NO = Family(), YesNo()
