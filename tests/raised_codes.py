"""A plugin that fails a run of the whole suite if some warning's code was raised by no test."""

from pathlib import Path
from typing import get_args

import pytest

from fnpg_cli.core.messages import Code, Notice

TESTS = Path(__file__).parent
_in_this_process, _in_any_worker = set(), set()


@pytest.fixture(scope="session", autouse=True)
def recording_codes():
    with pytest.MonkeyPatch.context() as patch:
        build, note = Notice.__init__, _in_this_process.add
        patch.setattr(
            Notice,
            "__init__",
            lambda self, code, *rest, **more: note(code) or build(self, code, *rest, **more),
        )
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    report.raised_codes = sorted(_in_this_process)  # a report is all that reaches the main process
    return report


def pytest_runtest_logreport(report):
    _in_any_worker.update(getattr(report, "raised_codes", ()))


def unraised(raised):
    """A code counts once it was raised, and a test names it."""
    source = "".join(path.read_text() for path in TESTS.rglob("test_*.py"))
    return [code for code in get_args(Code) if code not in raised or code not in source]


def pytest_sessionfinish(session, exitstatus):
    config = session.config
    some = any(map(config.getoption, ("keyword", "markexpr", "deselect", "ignore", "lf", "collectonly")))
    whole = config.args_source == config.ArgsSource.TESTPATHS and not some and not hasattr(config, "workerinput")
    if whole and exitstatus == pytest.ExitCode.OK and (missing := unraised(_in_any_worker)):
        config.get_terminal_writer().line(f"\nNo test raises the warnings {', '.join(missing)}.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
