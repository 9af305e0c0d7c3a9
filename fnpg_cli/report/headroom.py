"""What is left to gain, and what the flow gained, in words that are the same on the terminal and on the page."""

from fnpg_cli.report.numbers import figures, number
from fnpg_cli.report.phrases import Summary, interval_name, unit
from fnpg_cli.report.verdict import side

ASSUMPTIONS = (
    "These are estimates. They assume that the reward model has missed no effect much larger than the log's noise, "
    "and that new rows are like the logged ones. The best policy has the same features, and no action that the log "
    "barely tried."
)


def about(size: float) -> str:
    """Two digits: the figure is good to a factor of two."""
    return number(size, size / 10)


def headroom_words(summary: Summary) -> list[str]:
    regret = summary["regret"]
    if not (found := regret["headroom"]):
        return [f"What is left to gain is not known: {regret['no_headroom']}."]
    if not summary["verdict"]["trusted"]:
        return ["What is left to gain is not known, since the figures cannot be trusted."]
    estimate, upper = about(found["estimate"]), about(found["upper"])
    within = " within the limits" if summary["limits"] else ""
    gain = next(own["gain"] for own in regret["more_rows"] if own["rows"] == 4 * summary["rows"])
    if found["rough"]:
        words = [
            f"The log is too small to tell what is left to gain{within}: perhaps {estimate} per {unit(summary)}, "
            f"or up to {upper}.",
            f"Four times the rows might add {about(gain)}.",
        ]
    else:
        words = [
            f"About {estimate} per {unit(summary)} is left to gain{within} (at most {upper}).",
            f"Four times the rows would add about {about(gain)}.",
        ]
    if found["class_gap"] is not None:
        words.append(f"The {summary['policy_class']} class itself gives up about {about(found['class_gap'])}.")
    return words


def learning_curve(summary: Summary) -> list[tuple[int, float]]:
    """Rows, and the gain over this policy. Empty where there is no figure to trust."""
    more = summary["regret"]["more_rows"] if summary["verdict"]["trusted"] else []
    return [(summary["rows"], 0.0), *((own["rows"], own["gain"]) for own in more)] if more else []


def flow_words(summary: Summary) -> list[str]:
    path = summary["path"]
    if not path["policy_steps"]:
        return ["The flow found nothing to improve, so the policy is its start."]
    if not (gain := path["gain"]):
        return []
    estimate, span = figures(gain, signed=True)
    reading = {1: "", 0: " The log cannot tell that from no gain.", -1: " The start was better."}[side(gain)]
    return [f"On held-out rows the flow gained {estimate} over its start ({interval_name(summary)} {span}).{reading}"]
