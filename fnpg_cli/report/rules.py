"""The screen that `explain` prints."""

from fnpg_cli.core.messages import counted
from fnpg_cli.report.console import Screen
from fnpg_cli.report.effects import Table
from fnpg_cli.report.numbers import Figures, figures, number, percent, step_of
from fnpg_cli.report.phrases import Summary, interval_name, label, limit_words, reading, share_list

_MOST_COEFFICIENTS = 12


def print_explanation(summary: Summary, policy_path: str) -> None:
    screen, rules = Screen(), summary["rules"]
    screen.field("Actions", share_list(summary["action_shares"]))
    screen.field("Drivers", share_list(summary["drivers"], 6) or "None: no feature changes the policy's decisions.")
    if "coefficients" in summary:
        _print_catalogue(screen, summary, policy_path)
        return
    screen.line()
    screen.line(f"{counted(len(rules), 'rule')} of depth at most {summary['depth']}; each row meets exactly one.")
    screen.table(*rule_table(summary), right=(0,))
    screen.line()
    screen.table(
        (f"On {counted(summary['scored_rows'], 'held-out row')}", "Estimate", interval_name(summary)),
        [
            ("Value of the rules", *figures(summary["value"])),
            ("Loss against the full policy", *figures(summary["loss"])),
        ],
        right=(1,),
    )
    screen.line()
    screen.field("Verdict", loss_words(summary["loss"]))
    screen.field("", *reading(summary))
    limits = summary["limits"]
    screen.fields("Limits", (f"{label(name)}: {limit_words(name, limit)}" for name, limit in limits.items()))
    if summary["warnings"]:
        screen.warnings(summary["warnings"])
    screen.command("export", policy_path, "--to", "sql", "--depth", str(summary["depth"]))


def _print_catalogue(screen: Screen, summary: Summary, policy_path: str) -> None:
    if (action := summary["roles"]["action"]) in summary["drivers"]:
        screen.field("", f"{label(action)} stands for an item's own record, beyond its features.")
    if found := summary["coefficients"][:_MOST_COEFFICIENTS]:
        step = abs(found[0]["coefficient"]) / 100
        rows = [
            (number(term["coefficient"], step, signed=True), " x ".join(map(label, term["features"]))) for term in found
        ]
        screen.line()
        screen.table(("Coefficient", "On"), rows, right=(0,))
        screen.line()
        screen.field(
            "", "They are in reward units for each standard deviation, and more is preferred. --json has more."
        )
    screen.field("Rules", "None: a rule names its action, and a catalogue's items come and go.")
    if summary["warnings"]:
        screen.warnings(summary["warnings"])
    screen.command("export", policy_path, "--to", "onnx", "-o", "policy.onnx")


def rule_table(summary: Summary) -> Table:
    """With whole labels and conditions: someone will approve these words."""
    return ("Rows", "Action", "When"), [
        (percent(rule["share"]), rule["then"], rule["when"]) for rule in summary["rules"]
    ]


def loss_words(loss: Figures) -> str:
    if loss["lower"] > 0:
        return "The rules are worse than the full policy."
    if loss["upper"] < 0:
        return "The rules did better than the full policy on these rows."
    if loss["upper"] == 0:
        return "The rules lose nothing against the full policy on these rows."
    most = number(loss["upper"], step_of(loss))
    return f"The log shows no difference between the rules and the full policy, but they may lose {most} per row."
