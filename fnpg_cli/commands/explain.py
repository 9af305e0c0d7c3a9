"""fnpg explain"""

from fnpg_cli.commands.options import Depth, Json, PolicyFile, Quiet


def explain(policy: PolicyFile, depth: Depth = 3, json: Json = False, quiet: Quiet = False) -> None:
    """Say who gets which action, and give short rules with what they lose."""
    from fnpg_cli.jobs.summary import explain_summary
    from fnpg_cli.policies.file import read_policy
    from fnpg_cli.report.console import print_json, print_warnings
    from fnpg_cli.report.rules import print_explanation

    summary = explain_summary(read_policy(policy), depth)
    if json:
        print_json(summary)
    elif not quiet:
        print_explanation(summary, policy)
    print_warnings(summary["warnings"])
