"""A flag that takes one value uses the last that it is given. That must not happen silently."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand

from fnpg_cli.core.messages import Notice, quote
from fnpg_cli.report.console import flag_warnings, print_warnings


class RepeatAware(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, _, order = self.make_parser(ctx).parse_args(list(args))
        flag_warnings[:] = [
            _repeated(max(parameter.opts, key=len), count, values[str(parameter.name)]).shown()
            for parameter, count in Counter(order).items()
            if count > 1 and not parameter.multiple and not getattr(parameter, "is_flag", True)
        ]
        return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        finally:
            if flag_warnings:  # no result has taken them up
                print_warnings(flag_warnings)


def _repeated(flag: str, count: int, used: object) -> Notice:
    remedy = "Give it once."
    if flag == "--action":
        remedy = "Name one-hot arms together, as A,B,C. To study several actions at once, join them into one column."
    return Notice(
        "repeated_flag", f"{flag} was given {count} times, and only the last, {quote(used)}, is used. {remedy}"
    )
