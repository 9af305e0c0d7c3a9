"""The verdict in words. `evaluation/trust/warnings.py` decides it."""

from dataclasses import dataclass
from typing import Literal

from fnpg_cli.core.messages import QUALIFYING, WITHDRAWING
from fnpg_cli.report.numbers import Figures
from fnpg_cli.report.phrases import Summary, constant_name, is_mix, label, logging_name, ranked


@dataclass(frozen=True)
class Wording:
    tone: Literal["gain", "none", "worse", "doubt"]
    headline: str
    details: tuple[str, ...]


def verdict(summary: Summary) -> Wording:
    fatal = [why for code, why in WITHDRAWING.items() if code in summary["verdict"]["reasons"]]
    doubts = _doubts(summary)
    lift, logging = summary["lift"], logging_name(summary)
    sign = side(lift["logging"])
    if fatal:
        worse = (f"As they stand, they show it worse than {logging}.",) if sign < 0 else ()
        reasons = f"These figures cannot be trusted: {'; '.join(fatal)}."
        return Wording("doubt", "No gain can be claimed.", (reasons, *worse))
    details = [_personalizing(summary, bool(doubts))]
    if "against" in lift:
        details.append(_compared(side(lift["against"]), label(lift["against"]["policy"]), bool(doubts), "It"))
    headline = _compared(sign, logging, bool(doubts), "The policy")
    if doubts:
        details.insert(0, f"The evidence is weak: {'; '.join(doubts)}.")
    if any(side(interval) < 0 for interval in lift.values()):
        return Wording("worse", headline, tuple(details))
    return Wording("doubt" if doubts else "gain" if sign > 0 else "none", headline, tuple(details))


def doubted(summary: Summary) -> bool:
    return bool(summary["verdict"]["reasons"] or _doubts(summary))


def _doubts(summary: Summary) -> list[str]:
    return [why for code, why in QUALIFYING.items() if any(warning["code"] == code for warning in summary["warnings"])]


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
    if share > 1 - 1e-9:
        same = f"It gives '{label(usual)}' to every row"
        if sign < 0 and (usual != lift["action"] or is_mix(summary)):
            return f"{same}, which {'looks' if hedged else 'is'} worse than {constant}."
        return f"{same}, so there is no gain from personalizing."
    if sign < 0:
        return f"It {'looks' if hedged else 'is'} worse than {constant}, which is also the simpler choice."
    if sign > 0:
        return f"Personalizing {'may pay: it seems to beat' if hedged else 'pays: it beats'} {constant}."
    return f"The log shows no gain from personalizing over {constant}, which is the simpler choice."
