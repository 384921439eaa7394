"""Numbers as people read them. Rounding never makes a small number look like zero."""

from collections.abc import Iterable, Sequence
from math import ceil, floor, isfinite, isnan, log10
from numbers import Integral
from statistics import median_low

from causalmed_graphs.errors import OptionError

# Beyond these, a number is written with an exponent.
_MOST_DECIMALS, _LARGEST = 8, 1e9
_MOST_DIGITS = 12


def number(value: float, digits: int = 3) -> str:
    if isnan(value):
        return ""
    if value == 0 or not isfinite(value):
        return f"{value + 0.0:g}".replace("inf", "∞")  # Adding zero takes the sign off -0.0.
    if 10 ** (digits - 1) <= abs(float(f"{value:.{digits}g}")) < 1e9:
        return f"{value:,.0f}"
    return f"{value:#.{digits}g}"


def ratio(value: float, digits: int = 3) -> str:
    """With enough digits to show which side of 1 it is on."""
    while value != 1 and digits < 17 and number(value, digits) == number(1.0, digits):
        digits += 1
    return number(value, digits)


def decimals_for(rows: Iterable[Sequence[float]], digits: int = 3) -> int:
    """The decimals that a column needs, when each row is an estimate with its limits.

    The largest row gets three significant digits and a typical row `digits`. No estimate looks like its limits.
    """
    finite = [[value for value in row if isfinite(value)] for row in rows]
    sizes = [max(map(abs, row)) for row in finite if any(row)]
    if not sizes:
        return 2
    largest, typical = (floor(log10(float(f"{size:.3g}"))) for size in (max(sizes), median_low(sizes)))
    usual = max(2 - largest, digits - 1 - typical, 0)

    def enough(row: Sequence[float]) -> int:
        apart = (n for n in range(usual, usual + 4) if len({round(value, n) for value in row}) == len(set(row)))
        return next(apart, usual)

    return max(map(enough, finite))


def rounded(value: float, decimals: int) -> str:
    """With exactly these decimals."""
    if not isfinite(value) or abs(value) >= _LARGEST:
        return number(value)
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def fixed(value: float, decimals: int, null: float = 0.0) -> str:
    """With these decimals, or as many more as it takes to show which side of the null it is on."""
    for needed in range(decimals, min(decimals + 5, _MOST_DECIMALS + 1)):
        if value in (0, null) or round(value, needed) not in (0, null):
            return rounded(value, needed)
    return ratio(value) if null else number(value, 2 if decimals <= _MOST_DECIMALS else 3)


def p_value(value: float, *, is_bound: bool = False) -> str:
    """It `is_bound` if it is the least that so many replicates can show."""
    if isnan(value) or value < 0.001:
        return "" if isnan(value) else "<0.001"
    if is_bound:
        return f"<{ceil(round(1000 * value, 9)) / 1000:.3f}"
    # Just under 0.05 must not read as 0.05 itself.
    return "<0.050" if 0.0495 <= value < 0.05 else f"{value:.3f}"


def percent(share: float) -> str:
    """With the digits that a table gives the share, at two decimals."""
    return "" if isnan(share) else f"{fixed(100 * share, 0, 100)}%"


def stated_percent(share: float) -> str:
    """A share that the user chose, such as a confidence level, which is not to be rounded."""
    return f"{100 * share:g}%"


def level(value: object) -> str:
    """A value of a variable: as the user gave it, or rounded if it was computed."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:.12g}" if float(f"{value:.9g}") == value else number(value, 4)


def check_digits(digits: object) -> None:
    if digits is not None and not (
        isinstance(digits, Integral) and not isinstance(digits, bool) and 0 <= int(digits) <= _MOST_DIGITS
    ):
        raise OptionError(f"digits={digits!r} is not valid. Give the decimals, from 0 to {_MOST_DIGITS}.")
