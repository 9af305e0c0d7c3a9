import pytest
from hypothesis import given
from hypothesis import strategies as st

from fnpg_cli.report.numbers import figures, number, percent


@pytest.mark.parametrize(
    ("interval", "written"),
    [
        ((30.0123, 28.6123, 31.4123), ("30.0", "28.6 to 31.4")),
        ((1234567.8, 1211111.1, 1258888.8), ("1,235,000", "1,211,000 to 1,259,000")),
        ((-0.0001, -0.52, 0.52), ("0.0", "-0.5 to 0.5")),
        ((0.5, 0.004, 1.0), ("0.500", "0.004 to 1.000")),
        ((3.21e-9, 2.04e-9, 4.44e-9), ("3.2e-9", "2.0e-9 to 4.4e-9")),
        ((3.21e20, 2.04e20, 4.44e20), ("3.2e20", "2.0e20 to 4.4e20")),
        ((1e9 + 0.51, 1e9 + 0.3, 1e9 + 0.7), ("1,000,000,000.51", "1,000,000,000.30 to 1,000,000,000.70")),
        ((2.5, 2.5, 2.5), ("2.5", "2.5 to 2.5")),
        ((-0.0, -0.0, 0.0), ("0", "0 to 0")),
        ((None, 0.0, 1.0), ("n/a", "0.0 to 1.0")),
    ],
)
def test_digits_follow_the_width_of_the_interval(interval, written):
    assert figures(dict(zip(("estimate", "lower", "upper"), interval, strict=True))) == written


@given(st.floats(-1e100, 1e100), st.floats(1e-100, 1e100), st.booleans())
def test_a_number_is_short_within_its_step_and_never_minus_zero(value, step, signed):
    text = number(value, step, signed=signed)
    read = float(text.replace(",", ""))
    assert abs(read - value) <= step + 1e-13 * abs(value)
    assert read or text[0] not in "+-"
    assert len(text) <= 24


def test_a_share_is_none_or_all_only_if_it_is():
    shares = 0, 1e-5, 0.25, 0.2567, 0.99999, 1, -1e-12
    assert list(map(percent, shares)) == ["0%", "<0.1%", "25%", "25.7%", ">99.9%", "100%", "0%"]
