"""Doing what a warning says, from its words alone."""

import re
import shlex

from flawed import Flawed

import fnpg_cli
from fnpg_cli.core.messages import WITHDRAWING

ROUNDS = 3  # one remedy may bring the next flaw to light
_ASKED = re.compile(r"(?i)pass (it to )?(--.*?)(?:[:;,] |\.$| and --| or )")


def first_remedy(case: Flawed, message: str) -> Flawed | None:
    """The first that the world allows: a flag is passed unless its condition is untrue, and other work takes a mend."""
    for sentence in re.split(r"(?<=\.) (?=[A-Z])", message):
        if any(words in sentence for words in case.untrue):
            continue
        mend = next((mended for words, mended in case.mends.items() if words in sentence), None)
        roles = {}
        if asked := _ASKED.search(sentence):
            named = [name for name in case.log.columns if repr(name) in message]
            for words in map(shlex.split, asked[2].split("--")[1:]):
                roles[words[0].replace("-", "_")] = named if asked[1] else words[1] if words[1:] else True
        if mend or roles:
            mend = mend or Flawed(case.log)
            return Flawed(mend.log, case.roles | roles | mend.roles, case.mends, case.untrue)
    return None


def alarms(summary: dict) -> list[dict]:
    return [warning for warning in summary["warnings"] if warning["code"] in (*WITHDRAWING, "effect_drift")]


def fits(case: Flawed, **options: object) -> list[tuple[Flawed, fnpg_cli.Policy]]:
    """Of the log as it stands, and after each remedy."""
    found = [(case, fnpg_cli.fit(case.log, **case.roles, **options))]
    while len(found) <= ROUNDS and (raised := alarms(found[-1][1].summary)):
        if not (mended := first_remedy(case, raised[0]["message"])):
            break  # a false alarm, which no work on this world answers
        case = mended
        found.append((case, fnpg_cli.fit(case.log, **case.roles, **options)))
    return found
