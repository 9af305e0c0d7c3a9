"""How --help is laid out: a plain usage line, the options by topic, and examples."""

from typing import Any

from typer.core import TyperGroup

from fnpg_cli.commands.repeats import RepeatAware
from fnpg_cli.core.flags import Topic


class Command(RepeatAware):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(str(argument.metavar) for argument in self._arguments())]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Arguments"):
            # An old Typer with a new Click loses the help of arguments.
            formatter.write_dl([(argument.metavar, argument.help or "") for argument in self._arguments()])
        topics: dict[str, list[tuple[str, str]]] = {topic: [] for topic in Topic}
        for parameter in self.get_params(ctx):
            if parameter.param_type_name == "option" and (record := parameter.get_help_record(ctx)):
                usual = Topic.RUNNING if parameter.name == "help" else Topic.OPTIONS
                topics[getattr(parameter, "rich_help_panel", None) or usual].append(record)
        for topic, records in topics.items():
            if records:
                with formatter.section(topic):
                    formatter.write_dl(records)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        _write_examples(self.epilog, formatter)

    def _arguments(self) -> list[Any]:
        return [parameter for parameter in self.params if parameter.param_type_name == "argument"]


class CommandGroup(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        topics: dict[str, list[tuple[str, str]]] = {}
        for name, command in self.commands.items():
            topics.setdefault(getattr(command, "rich_help_panel", ""), []).append((name.ljust(8), command.help or ""))
        for topic, records in topics.items():
            with formatter.section(topic):
                formatter.write_dl(records)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        _write_examples(self.epilog, formatter)


def _write_examples(examples: str | None, formatter: Any) -> None:
    """Each on one line, so that it can be copied."""
    with formatter.section("Examples"):
        for line in (examples or "").splitlines():
            formatter.write(f"  {line}\n")
