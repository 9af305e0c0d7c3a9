"""What an evaluation allows one to claim. Every claim rests on a lower limit, and warnings can take it back."""

from dataclasses import dataclass
from typing import Literal

from fnpg_cli.report.numbers import Figures
from fnpg_cli.report.phrases import Summary, constant_name, is_mix, label, logging_name, ranked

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
    sign = side(lift["logging"])
    if fatal:
        worse = (f"As they stand, they show it worse than {logging}.",) if sign < 0 else ()
        reasons = f"These figures cannot be trusted: {'; '.join(fatal)}."
        return Verdict("doubt", "No gain can be claimed.", (reasons, *worse))
    details = [_personalizing(summary, bool(doubts))]
    if "against" in lift:
        details.append(_compared(side(lift["against"]), label(lift["against"]["policy"]), bool(doubts), "It"))
    headline = _compared(sign, logging, bool(doubts), "The policy")
    if doubts:
        details.insert(0, f"The evidence is weak: {'; '.join(doubts)}.")
    if any(side(interval) < 0 for interval in lift.values()):
        return Verdict("worse", headline, tuple(details))
    return Verdict("doubt" if doubts else "gain" if sign > 0 else "none", headline, tuple(details))


def doubted(summary: Summary) -> bool:
    return any(warning["code"] in _WITHDRAWING | _QUALIFYING for warning in summary["warnings"])


def side(lift: Figures) -> int:
    """1 if the whole interval is above 0, -1 if below, else 0."""
    return 1 if lift["lower"] > 0 else -1 if lift["upper"] < 0 else 0


def _compared(sign: int, other: str, hedged: bool, subject: str) -> str:
    if not sign:
        return f"The log shows no gain over {other}."
    return f"{subject} {'looks' if hedged else 'is'} {'better' if sign > 0 else 'worse'} than {other}."


def _personalizing(summary: Summary, hedged: bool) -> str:
    lift, constant = summary["lift"]["best_constant"], constant_name(summary)
    sign, (usual, share) = side(lift), ranked(summary["action_shares"])[0]
    if sign < 0:
        return f"It {'looks' if hedged else 'is'} worse than {constant}, which is also the simpler choice."
    if share > 1 - 1e-9 and (sign > 0 or (usual == lift["action"] and not is_mix(summary))):
        return f"It gives '{label(usual)}' to every row, so there is no gain from personalizing."
    if sign > 0:
        return f"Personalizing {'may pay: it seems to beat' if hedged else 'pays: it beats'} {constant}."
    return f"The log shows no gain from personalizing over {constant}, which is the simpler choice."
