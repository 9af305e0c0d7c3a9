"""fnpg diagnose"""

from fnpg_cli.commands.options import Json, Keywords, PolicyFile, Quiet, check_one_output, with_options
from fnpg_cli.options import DiagnoseOptions
from fnpg_cli.report.console import print_result, progress

EXAMPLES = "fnpg diagnose policy.pkl --html report.html"


@with_options(DiagnoseOptions)
def diagnose(policy: PolicyFile, *, options: Keywords, json: Json = False, quiet: Quiet = False) -> None:
    """Show what is left to gain, how good the models are, and the paper's bound."""
    from fnpg_cli import api
    from fnpg_cli.report.screens import print_diagnosis

    check_one_output(json, html := options["html"], "--html")
    with progress(quiet or options["truth"] is None) as stage:
        summary = api.load(policy).diagnose(progress=stage, **options)
    print_result(summary, json, quiet or html == "-", lambda: print_diagnosis(summary, html))
