"""What an evaluation allows one to claim. Every claim rests on a lower limit, and a warning can withdraw it."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from fnpg_cli.core.notices import WITHDRAWING, Notice
from fnpg_cli.evaluation.result import Evaluation


@dataclass(frozen=True)
class Verdict:
    trusted: bool
    beats_logging: bool
    personalizing_pays: bool
    reasons: list[str]  # the codes of the warnings that withdraw it


def judge(evaluation: Evaluation, notices: Iterable[Notice], allowed: Collection[str], confidence: float) -> Verdict:
    codes = {notice.code for notice in notices}
    reasons = [str(code) for code in WITHDRAWING if code in codes and code not in allowed]
    beats_logging, beats_constant = (
        not reasons and lift.interval(confidence).lower > 0
        for lift in (evaluation.over_logging, evaluation.over_constant)
    )
    return Verdict(not reasons, beats_logging, beats_constant and not evaluation.constant_action, reasons)
