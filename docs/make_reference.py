"""Write commands.md from each command's --help, and from the table of conflicts."""

from pathlib import Path

from typer.main import get_command
from typer.testing import CliRunner

from fnpg_cli.commands.app import app
from fnpg_cli.core.conflicts import CONFLICTS


def reference() -> str:
    pages = [
        "# Commands\n\nGenerated from `--help` by `make docs`. Exit statuses and JSON keys: [Output](output.md).\n"
    ]
    for words in [[], *([name] for name in get_command(app).commands)]:
        text = CliRunner().invoke(app, [*words, "--help"], terminal_width=110).output
        pages.append(f"## {' '.join(['fnpg', *words])}\n\n```text\n{text}```\n")
    return "\n".join([*pages, conflicts()])


def conflicts() -> str:
    def named(option: str) -> str:
        return " with ".join(f"`{term}`" if "-" in term or "=" in term else term for term in option.split(" with "))

    lines = ["## Options that cannot go together\n", "| this | with this | because | what to do |", "|---|---|---|---|"]
    for conflict in CONFLICTS:
        options = ", ".join(map(named, conflict.options))
        lines.append(f"| {options} | {named(conflict.other)} | {conflict.why} | {conflict.remedy}. |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("commands.md").write_text(reference())
