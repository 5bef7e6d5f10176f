"""Units as people spell them. Each family is keyed by `squashed` spellings."""

import math
import re
import unicodedata
from dataclasses import dataclass

_SIGNS = str.maketrans({"%": " percent", "µ": "u", "μ": "u", "°": " deg", "º": " deg"})  # micro, and Greek mu
_PREFIXES = (
    ("", "", 1.0),
    ("m", "milli", 1e-3),
    ("µ", "micro", 1e-6),
    ("n", "nano", 1e-9),
    ("p", "pico", 1e-12),
)
_MOST_DECIBELS = 1000.0  # This keeps an absurd level finite, so that a later check can refuse it.


def column_key(title: str) -> str:
    """`Energy (mJ)`, `energy mj` and `ENERGY_MJ` are all `energy_mj`."""
    plain = unicodedata.normalize("NFKC", title.translate(_SIGNS)).casefold().translate(_SIGNS)
    return re.sub(r"[\W_]+", "_", plain).strip("_")


def squashed(title: str) -> str:
    """`X pos`, `x_pos` and `Xpos` are all `xpos`."""
    return column_key(title).replace("_", "")


@dataclass(frozen=True)
class Unit:
    name: str
    size: float = 1.0  # in its family's base unit
    offset: float = 0.0
    decibels: bool = False  # if so, 0 dB is `size`

    def convert(self, value: float, to: "Unit") -> float:
        if self is to or self == to:
            return value
        linear = 10 ** (min(value, _MOST_DECIBELS) / 10) if self.decibels else value + self.offset
        return float(f"{linear * self.size / to.size:.12g}")  # Rounding makes 30 cm exactly 0.3 m.


Units = dict[str, Unit]


def _spelt(unit: Unit, *words: str) -> Units:
    return {squashed(word): unit for word in (unit.name, *words, *(f"{word}s" for word in words))}


def _metric(symbol: str, word: str, size: float = 1.0) -> Units:
    units: Units = {}
    for letter, prefix, factor in _PREFIXES:
        units |= _spelt(Unit(letter + symbol, size * factor), prefix + word)
    return units


LENGTH = (
    _spelt(Unit("m"), "metre", "meter")
    | _spelt(Unit("km", 1e3), "kilometre", "kilometer")
    | _spelt(Unit("dm", 0.1))
    | _spelt(Unit("cm", 0.01), "centimetre", "centimeter", "cm")
    | _spelt(Unit("mm", 1e-3), "millimetre", "millimeter", "mm")
    | _spelt(Unit("in", 0.0254), "inch", "inches")
    | _spelt(Unit("ft", 0.3048), "foot", "feet")
    | _spelt(Unit("yd", 0.9144), "yard")
)
POWER = (
    _metric("W", "watt")
    | _spelt(Unit("kW", 1e3))
    | _spelt(Unit("dBm", 1e-3, decibels=True), "dBmW")
    | _spelt(Unit("dBW", decibels=True))
)
ENERGY = _metric("J", "joule") | _metric("Wh", "watthour", 3600.0)
CAPACITANCE = _metric("F", "farad")
VOLTAGE = _metric("V", "volt") | {"vdc": Unit("V")}
ANGLE = _spelt(Unit("deg"), "degree") | _spelt(Unit("rad", 180 / math.pi), "radian")
LATITUDE = ANGLE | _spelt(Unit("°N"), "N") | _spelt(Unit("°S", -1.0), "S")
LONGITUDE = ANGLE | _spelt(Unit("°E"), "E") | _spelt(Unit("°W", -1.0), "W")
SHARE = _spelt(Unit("share"), "fraction", "ratio", "0-1") | _spelt(Unit("%", 0.01), "pct", "perc", "0-100%")
GAIN = _spelt(Unit("dBi"), "dB") | _spelt(Unit("dBd", offset=2.15))  # a dipole has 2.15 dBi
TIME = (
    _spelt(Unit("s"), "sec", "second")
    | _spelt(Unit("ms", 1e-3))
    | _spelt(Unit("min", 60.0), "minute")
    | _spelt(Unit("h", 3600.0), "hour")
)
FREQUENCY = {squashed(f"{p}Hz"): Unit(f"{p}Hz", 1e3**n) for n, p in enumerate(("", "k", "M", "G"))}
