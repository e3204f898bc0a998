"""The units of time. A year is 365.25 days, and a month is a twelfth of that."""

from fractions import Fraction

DAYS_IN = {
    "hours": Fraction(1, 24),
    "days": Fraction(1),
    "weeks": Fraction(7),
    "months": Fraction(1461, 48),
    "years": Fraction(1461, 4),
}
