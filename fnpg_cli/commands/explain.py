"""fnpg explain"""

from fnpg_cli.commands.options import Depth, Json, PolicyFile, Quiet
from fnpg_cli.report.console import print_result

EXAMPLES = "fnpg explain policy.pkl --depth 2"


def explain(policy: PolicyFile, depth: Depth = 3, json: Json = False, quiet: Quiet = False) -> None:
    """Say who gets which action, and give short rules with what they lose."""
    from fnpg_cli import api
    from fnpg_cli.report.screens import print_explanation

    summary = api.load(policy).explain(depth=depth)
    print_result(summary, json, quiet, lambda: print_explanation(summary, policy))
