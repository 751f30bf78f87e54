"""The value of money over time. Payments fall at the end of a year.

Equation numbers are those of Hong and Wu, "Markov Model-Based Energy Storage System Planning in Power Systems",
unless another source is named.
"""

import math


def effective_interest(interest_rate: float, inflation_rate: float) -> float:
    """The real rate, which discounts amounts stated in today's money (eq. 3)."""
    return (interest_rate - inflation_rate) / (1 + inflation_rate)


def present_value(amount: float, rate: float, years: float) -> float:
    """Today's worth of one payment after `years` (eq. 4)."""
    return amount * math.exp(-years * math.log1p(rate))


def present_value_factor(rate: float, years: float, growth_rate: float = 0.0) -> float:
    """Today's worth of 1 a year (eq. 2), or of a payment that starts at 1 and grows each year (eq. 5)."""
    net_rate = effective_interest(rate, growth_rate)
    # expm1 keeps the digits where the net rate is near zero.
    level = -math.expm1(-years * math.log1p(net_rate)) / net_rate if net_rate else years
    return level / (1 + growth_rate)


def capital_recovery_factor(rate: float, years: float) -> float:
    """The yearly payment that repays an investment of 1.

    Eq. 15 of Li, Wang, Chen and Wu, "Optimal planning of energy storage system in active distribution system based
    on fuzzy multi-objective bi-level optimization".
    """
    return 1 / present_value_factor(rate, years)


def payback_years(investment: float, yearly_saving: float, rate: float = 0.0) -> float | None:
    """When the savings, discounted at `rate`, have repaid the investment: eq. 2 solved for the years. None if never."""
    if yearly_saving <= 0 or rate * investment >= yearly_saving:
        return None
    simple = max(investment, 0.0) / yearly_saving
    return -math.log1p(-rate * simple) / math.log1p(rate) if rate else simple
