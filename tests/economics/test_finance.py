import pytest

from cosim.economics import cash_flows

RATE = cash_flows.effective_interest(0.10, 0.05)


def test_the_factors_of_hong_and_wu():
    assert pytest.approx(0.047619, abs=5e-7) == RATE
    assert cash_flows.present_value_factor(RATE, 20) == pytest.approx(12.7177, abs=5e-5)
    assert cash_flows.present_value(30, RATE, 5) == pytest.approx(23.774, abs=5e-4)
    assert cash_flows.present_value_factor(RATE, 20, growth_rate=0.05) == pytest.approx(19.5088, abs=5e-5)


@pytest.mark.parametrize(("rate", "growth"), [(0, 0), (0.05, 0.05), (1e-13, 0), (-0.02, 0), (0.08, -0.03)])
def test_the_present_value_factor_is_the_sum_of_its_years(rate, growth):
    expected = sum((1 + growth) ** (year - 1) / (1 + rate) ** year for year in range(1, 16))
    assert cash_flows.present_value_factor(rate, 15, growth) == pytest.approx(expected, rel=1e-12)


def test_equal_payments_pay_off_a_loan():
    payment, debt = 1000 * cash_flows.capital_recovery_factor(0.08, 10), 1000.0
    for _ in range(10):
        debt = debt * 1.08 - payment
    assert debt == pytest.approx(0, abs=1e-9)


def test_payback():
    assert cash_flows.payback_years(1000, 250) == 4
    assert cash_flows.payback_years(100 / 1.1 + 100 / 1.21, 100, 0.1) == pytest.approx(2)
    assert cash_flows.payback_years(1000, 0) is None
    assert cash_flows.payback_years(1000, 99, 0.1) is None  # the saving does not cover the interest
