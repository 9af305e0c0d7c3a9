"""What every trainer of a reward model looks like: a generator that yields after each step of training."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass

from fnpg_cli.models.terms import Term
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.examples import Examples


@dataclass(frozen=True)
class Step:
    losses: Sequence[float]  # one for each set of examples that it is checked on
    model: Callable[[], Term]  # the model as it was at this step, to be asked for once training is closed


Training = Generator[Step, None, None]  # closed when no more steps are wanted
Trainer = Callable[[Contexts, Examples, Sequence[Examples], int], Training]  # (contexts, train, checks, seed)
