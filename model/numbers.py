"""Numbers for people to read, and the one constant that the testbed file needs. It imports no numpy."""

import math

SPEED_OF_LIGHT = 299_792_458.0
REFLECTION = 2.56  # the customary factor on a power density, for ground that returns 0.6 of the field
_MOST_DECIMALS = 9
_TOO_LONG = 1e15  # only bad input gets here, and its digits could fill a screen


def figure(value: float, digits: int = 3) -> str:
    """To this many significant digits, or all of the whole ones, and with no exponent: 2190, not 2.19e+03."""
    if not 0 < abs(value) < _TOO_LONG:
        return f"{value:g}"
    decimals = min(max(digits - 1 - math.floor(math.log10(abs(value))), 0), _MOST_DECIMALS)
    text = f"{value:.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text
