"""Numbers as text, with as many digits as their interval needs."""

import math


def digits_for(low: float | None, high: float | None) -> int:
    """Three significant ones, or enough to give the interval's width to about a tenth."""
    if low is None or high is None or not 0 < high - low < math.inf:
        return 3
    leading = math.floor(math.log10(max(abs(low), abs(high))))
    return min(max(3, leading - math.floor(math.log10((high - low) / 0.5)) + 2), 15)


def number(value: float | None, digits: int = 3) -> str:
    """None is how JSON holds infinity."""
    return "inf" if value is None else f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}"
