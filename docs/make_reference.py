"""Write commands.md from each command's --help."""

from pathlib import Path

from typer.main import get_command
from typer.testing import CliRunner

from fnpg_cli.commands.app import app


def reference() -> str:
    pages = [
        "# Commands\n\nGenerated from `--help` by `make docs`. Exit statuses and JSON keys: [Output](output.md).\n"
    ]
    for words in [[], *([name] for name in get_command(app).commands)]:
        text = CliRunner().invoke(app, [*words, "--help"], terminal_width=110).output
        pages.append(f"## {' '.join(['fnpg', *words])}\n\n```text\n{text}```\n")
    return "\n".join(pages)


if __name__ == "__main__":
    Path(__file__).with_name("commands.md").write_text(reference())
