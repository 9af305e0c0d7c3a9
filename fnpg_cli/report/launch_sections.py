"""The report's answers to what is asked before a launch: what each action does, for whom, and what else moves."""

from collections.abc import Iterator

from fnpg_cli.report import effects, phrases
from fnpg_cli.report.blocks import interval_row, paragraph, section, table
from fnpg_cli.report.charts import Row, Series, line_chart, row_chart
from fnpg_cli.report.markup import Html, tag
from fnpg_cli.report.numbers import percent, with_span
from fnpg_cli.report.phrases import Summary, label
from fnpg_cli.report.rules import loss_words, rule_table

_MOST_EFFECTS, _MOST_GROUP_EFFECTS, _MOST_DRIVERS = 12, 4, 8


def launch_sections(summary: Summary) -> Iterator[Html]:
    if summary["outcomes"]:
        how = "The mean of each other outcome in the log, and if the policy decided."
        yield section("outcomes", "What else it moves", how, table(*effects.outcome_table(summary)))
    if summary["effects"]:
        yield _effects(summary)
    if summary["groups"]:
        yield _groups(summary)
    if summary["targeting"]:
        yield _targeting(summary)
    yield _drivers(summary["explanation"])
    if not summary["catalogue"]:
        yield _rules(summary["explanation"])


def _effects(summary: Summary) -> Html:
    shown = effects.best_effects(summary, _MOST_EFFECTS)
    rows = [interval_row(label(action, 60), summary["effects"][action], signed=True) for action in shown]
    how = (
        f"The change in '{label(summary['roles']['reward'])}' per row from giving an action to every row, in place of "
        f"'{label(summary['control'])}'. The log shows an effect only if the whole line is to one side of 0."
    )
    notes = paragraph([*effects.selection_note(summary, len(shown)), *phrases.cost_note(summary)])
    return section("effects", "What each action does", how, row_chart("Effects", rows, axis=True), notes)


def _groups(summary: Summary) -> Html:
    body = []
    for column, levels in summary["groups"].items():
        charts = {"Lift over the logging policy": {name: group["lift"] for name, group in levels.items()}}
        for action in effects.best_effects(summary, _MOST_GROUP_EFFECTS):
            found = {name: group["effects"][action] for name, group in levels.items() if action in group["effects"]}
            charts[f"Effect of '{label(action)}'"] = found
        for title, intervals in charts.items():
            rows = [interval_row(label(name, 60), interval, signed=True) for name, interval in intervals.items()]
            body += [tag("h3", f"{title}, by {label(column)}"), row_chart(title, rows, axis=True)]
        body.append(table(*next(effects.group_tables(summary, column))))
    how = "The same within groups of rows. Among many groups, one may stand out by luck alone."
    return section("groups", "For whom", how, *body)


def _targeting(summary: Summary) -> Html:
    curve = summary["targeting"]["curve"]
    points = [(0.0, 0.0), *((100 * point["share"], point["gain"]["estimate"]) for point in curve)]
    spans = [(0.0, 0.0), *((point["gain"]["lower"], point["gain"]["upper"]) for point in curve)]
    lines = [
        Series("In the policy's order", points, spans=spans),
        Series("In random order", [(0, 0), (100, 0)], "other", style="dashed"),
    ]
    how = (
        f"Rows are ranked by how much the policy prefers another action to '{label(summary['control'])}'. The curve is "
        "the gain from giving the top share that action, over giving the same actions to rows at random. AUTOC sums "
        "the curve up, with most weight on the first rows."
    )
    chart = line_chart("Share of rows treated, %", "Gain per row", lines)
    return section("targeting", "Whether targeting helps", how, chart, paragraph(effects.targeting_words(summary)))


def _drivers(explanation: Summary) -> Html:
    title, drivers = "What drives its decisions", phrases.ranked(explanation["drivers"])[:_MOST_DRIVERS]
    if not drivers:
        return section("drivers", title, "No feature changes the policy's decisions.")
    how = "Each feature's share of what the decisions lose when its values are shuffled. This is not a causal effect."
    rows = [Row(label(name, 60), share, percent(share)) for name, share in drivers]
    return section("drivers", title, how, row_chart("Drivers", rows))


def _rules(explanation: Summary) -> Html:
    loss = f"Their loss per row against the full policy is {with_span(explanation['loss'])}."
    messages = [each["message"] for each in explanation["warnings"] if each["code"].startswith("rules_")]
    how = f"The rules that export writes at depth {explanation['depth']}. Each row meets exactly one."
    body = table(*rule_table(explanation)), paragraph([loss, loss_words(explanation["loss"]), *messages])
    return section("rules", "As a few rules", how, *body)
