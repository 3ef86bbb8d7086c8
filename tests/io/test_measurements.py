"""Digits that follow the error."""

import numpy as np
import pytest

from aztecfilt.io.measurements import as_limit, position_decimals, with_error, with_interval


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (12.345, 1.149, "12.3 ± 1.1"),
        (12345.6, 234.0, "12350 ± 230"),
        (0.5, 0.0996, "0.50 ± 0.10"),
        (-0.01, 2.0, "0.0 ± 2.0"),
        (1.234e-7, 2.2e-9, "(1.234 ± 0.022)e-7"),
        (5.678e9, 3.1e7, "(5.678 ± 0.031)e9"),
        (1.23456, np.nan, "1.235"),
        (np.nan, 1.0, "--"),
    ],
)
def test_a_value_ends_at_the_second_digit_of_its_error(value, error, text):
    assert with_error(value, error) == text


@pytest.mark.parametrize(
    ("limit", "text"), [(5.64, "< 5.6"), (297.0, "< 300"), (3.21e-8, "< 3.2e-8"), (np.nan, "--")]
)
def test_a_limit_has_two_digits(limit, text):
    assert as_limit(limit) == text


def test_an_interval_shares_any_power_of_ten_with_its_value():
    assert with_interval(2.0, 1.0, 3.55) == "2.0 +1.5/-1.0"
    assert with_interval(2e-8, 1e-8, 3.6e-8) == "(2.0 +1.6/-1.0)e-8"


@pytest.mark.parametrize("error", np.geomspace(1e-5, 3e3, 9))
def test_the_last_digit_of_a_position_is_a_small_part_of_its_error(error):
    step = 3600 * 10.0 ** -position_decimals(error)
    assert error / 100 <= step <= error / 9.9


def test_a_column_of_positions_follows_its_best_known_error():
    assert position_decimals([np.nan, 2.0, 0.0, 0.1]) == position_decimals(0.1) == 6
    assert position_decimals([np.nan]) == position_decimals([]) == 5
