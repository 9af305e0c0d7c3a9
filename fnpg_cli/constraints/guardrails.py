"""A guardrail: a limit on the mean of an outcome."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from fnpg_cli.core.flags import as_names
from fnpg_cli.core.messages import FnpgError, quote

_LOGGED = "logged"


@dataclass(frozen=True)
class Guardrail:
    column: str
    at_least: bool  # or else at most
    bound: float | None  # None for the log's own mean

    @staticmethod
    def parse(text: str) -> "Guardrail":
        wrong = FnpgError(
            f"--guardrail {quote(text)} is not of the form COL<=X or COL>=X, where X is a number or {_LOGGED}. "
            "Write it like --guardrail 'unsubscribed<=0.01', with the quotes."
        )
        if not (found := re.fullmatch(r"\s*(\S.*?)\s*([<>])=\s*([^<>=]+?)\s*", text)):
            raise wrong
        column, at_least, amount = found[1], found[2] == ">", found[3]
        if amount.lower() == _LOGGED:
            return Guardrail(column, at_least, None)
        try:
            bound = float(amount.removesuffix("%")) / (100 if amount.endswith("%") else 1)
        except ValueError:
            raise wrong from None
        if not math.isfinite(bound):
            raise wrong
        return Guardrail(column, at_least, bound)

    @staticmethod
    def parse_all(texts: str | Sequence[str]) -> tuple["Guardrail", ...]:
        return tuple(map(Guardrail.parse, as_names(texts)))

    def __str__(self) -> str:
        return f"{self.column}{'>' if self.at_least else '<'}={_LOGGED if self.bound is None else f'{self.bound:.10g}'}"
