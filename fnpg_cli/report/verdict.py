"""What an evaluation allows one to claim. Every claim rests on a lower limit, and warnings can take it back."""

from dataclasses import dataclass
from typing import Literal

from fnpg_cli.report.numbers import Interval
from fnpg_cli.report.phrases import Summary, constant_name, is_mix, label, logging_name, ranked, some

# The figures may be biased, so that their intervals mean nothing.
_WITHDRAWING = {
    "constant_reward": "the reward never varies",
    "training_log": "the log has rows that a policy was trained on",
    "leaking_feature": "a feature gives away the logged action",
    "propensity_of_treated": "the propensities are not those of the logged action",
    "propensity_all_one": "the propensities say that no other action was possible",
    "propensity_mismatch": "the propensities do not fit the log",
    "estimators_disagree": "the estimators disagree",
    "outside_range": "an estimate is outside the rewards' range",
}
# The figures are fragile, or may not last.
_QUALIFYING = {
    "poor_overlap": "the policy's decisions are rare in the log",
    "too_small": "the log is too small",
    "drift": "the log changes over time",
    "limit_exceeded": "the policy exceeds a limit on these rows",
}


@dataclass(frozen=True)
class Verdict:
    tone: Literal["gain", "none", "worse", "doubt"]
    headline: str
    details: tuple[str, ...]


def verdict(summary: Summary) -> Verdict:
    codes = {warning["code"] for warning in summary["warnings"]}
    fatal, doubts = ([why for code, why in kind.items() if code in codes] for kind in (_WITHDRAWING, _QUALIFYING))
    lift, logging = summary["lift"], logging_name(summary)
    side = _side(lift["logging"])
    if fatal:
        worse = (f"As they stand, they show it worse than {logging}.",) if side < 0 else ()
        reasons = f"These figures cannot be trusted: {some(fatal + doubts, 3)}."
        return Verdict("doubt", "No gain can be claimed.", (reasons, *worse))
    details = [_personalizing(summary, bool(doubts))]
    if "against" in lift:
        details.append(_compared(_side(lift["against"]), label(lift["against"]["policy"]), bool(doubts), "It"))
    headline = _compared(side, logging, bool(doubts), "The policy")
    if doubts:
        details.insert(0, f"Treat this as unproven: {some(doubts, 4)}.")
    if any(_side(interval) < 0 for interval in lift.values()):
        return Verdict("worse", headline, tuple(details))
    return Verdict("doubt" if doubts else "gain" if side > 0 else "none", headline, tuple(details))


def _side(lift: Interval) -> int:
    return 1 if lift["lower"] > 0 else -1 if lift["upper"] < 0 else 0


def _compared(side: int, other: str, doubted: bool, subject: str) -> str:
    if not side:
        return f"The log shows no gain over {other}."
    return f"{subject} {'looks' if doubted else 'is'} {'better' if side > 0 else 'worse'} than {other}."


def _personalizing(summary: Summary, doubted: bool) -> str:
    lift, constant = summary["lift"]["best_constant"], constant_name(summary)
    side, (usual, share) = _side(lift), ranked(summary["action_shares"])[0]
    if side < 0:
        return f"It {'looks' if doubted else 'is'} worse than {constant}, which is also the simpler choice."
    if share > 1 - 1e-9 and (side > 0 or (usual == lift["action"] and not is_mix(summary))):
        return f"It gives '{label(usual)}' to every row, so there is no gain from personalizing."
    if side > 0:
        return f"Personalizing {'may pay: it seems to beat' if doubted else 'pays: it beats'} {constant}."
    return f"The log shows no gain from personalizing over {constant}, which is the simpler choice."
