"""The screen that `diagnose` prints."""

from fnpg_cli.report import findings
from fnpg_cli.report import findings as headroom
from fnpg_cli.report.console import Screen
from fnpg_cli.report.numbers import number, step_among
from fnpg_cli.report.phrases import Summary, overlap_words, verdict

_PATH_POINTS = 6


def print_diagnosis(summary: Summary, html_path: str | None) -> None:
    screen, nuisance = Screen(), summary["nuisance"]
    screen.field("Verdict", verdict(summary).headline, style="bold")
    _print_headroom(screen, summary)
    screen.field("Flow", *headroom.flow_words(summary))
    screen.field("Overlap", overlap_words(summary))
    screen.field("Nuisance", findings.reward_words(nuisance["reward"]))
    screen.field("", findings.propensity_words(summary))
    screen.line()
    bands = nuisance["reward"]["calibration"]
    step = step_among([band[key] for band in bands for key in ("predicted", "observed")])
    rows = [(number(band["predicted"], step), number(band["observed"], step), f"{band['rows']:,}") for band in bands]
    screen.table(("Predicted reward", "Observed", "Rows"), rows, right=(0, 1, 2))
    screen.line()
    settings = f"method {summary['method']}, {summary['policy_class']} class, entropy {number(summary['entropy'])}"
    screen.line(" ".join([f"For readers of the paper: {settings}.", *findings.partition_note(summary)]), "bold")
    screen.line()
    _print_path(screen, summary["path"])
    screen.line()
    screen.field("Path", *findings.path_words(summary))
    screen.line()
    _print_bound(screen, summary)
    screen.line()
    if html_path is not None:
        screen.field("Report", f"Wrote {html_path}.")
    screen.warnings(summary["warnings"])


def _print_headroom(screen: Screen, summary: Summary) -> None:
    screen.field("Headroom", *headroom.headroom_words(summary))
    screen.field("Truth", *findings.true_regret_words(summary))
    if curve := headroom.learning_curve(summary)[1:]:
        screen.field("", headroom.ASSUMPTIONS)
        screen.line()
        rows = [(f"{rows:,}", number(gain, curve[0][1] / 10, signed=True)) for rows, gain in curve]
        screen.table(("With rows", "Likely gain per row"), rows, right=(0, 1))
        screen.line()


def _print_path(screen: Screen, path: Summary) -> None:
    last, chosen = len(path["t"]) - 1, path["chosen_step"]
    shown = sorted({chosen, *(round(last * point / (_PATH_POINTS - 1)) for point in range(_PATH_POINTS))})
    step, time_step = min(step_among(path["flow"]), step_among(path["selection"])), step_among(path["t"])
    rows = [
        (
            f"{place:,}",
            number(path["t"][place], time_step),
            number(path["flow"][place], step),
            number(path["selection"][place], step),
            "chosen" if place == chosen else "",
        )
        for place in shown
    ]
    screen.table(("Step", "t", "J on flow rows", "J on selection rows", ""), rows, right=(0, 1, 2, 3))


def _print_bound(screen: Screen, summary: Summary) -> None:
    regret = summary["regret"]
    exact, terms, step = regret["kind"] == "exact", findings.bound_rows(regret), findings.bound_step(regret)
    rows = [(name, number(size, step), "" if true is None else number(true, step)) for name, size, true in terms]
    header = "Regret bound, in reward units", "Exact" if exact else "Estimated", "True regret" if exact else ""
    screen.table(header, rows, right=(1, 2))
    screen.line()
    screen.field("Bound", *findings.bound_words(regret))
    screen.field("Truth", *findings.truth_words(summary))
    screen.line()
    checks = [(check["name"], findings.HOLDS[check["holds"]], check["meaning"]) for check in regret["assumptions"]]
    screen.table(("Assumption", "Here", "Meaning"), checks)
