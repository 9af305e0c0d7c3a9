"""Training a part once more, on all the rows, with what cross-fitting found out about it."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from fnpg_cli.nuisance.noise import Noise
from fnpg_cli.nuisance.parts import Part
from fnpg_cli.nuisance.sample import Inputs, Sample
from fnpg_cli.parallel import checkpoint
from fnpg_cli.policies.terms import Term


@dataclass(frozen=True)
class Baseline:
    """m(x): the reward from the features alone."""

    level: np.ndarray  # for every row of the log; NaN where it is not needed
    noise: Noise

    @staticmethod
    def of(level: np.ndarray, train: Sample) -> "Baseline":
        return Baseline(level, Noise.of(level[train.rows], train.target))

    def prepared(self, part: Part, sample: Sample) -> Sample:
        if sample.binary and not part.residual:
            return sample
        level = self.level[sample.rows]
        target = sample.target - level if part.residual else sample.target
        return replace(sample, target=target, weight=sample.weight * self.noise.precision(level), binary=False)


@dataclass(frozen=True)
class Lessons:
    baseline: Baseline
    parts: dict[str, Part]
    steps: dict[str, int]

    def refit(self, name: str, inputs: Inputs, train: Sample, seed: int, averaged: int = 1) -> Term:
        """More rows bear a little more fitting; and much more if the result is one of several to be `averaged`,
        since averaging removes noise but not bias."""
        part, steps = self.parts[name], round(self.steps[name] * 1.2 * min(averaged, 12) ** 0.75)
        training = part.trainer(inputs, self.baseline.prepared(part, train), [], seed)
        last = next(training)
        for last in islice(training, steps - 1):  # noqa: B007
            checkpoint()
        training.close()
        return last.model()
