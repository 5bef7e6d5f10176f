"""What the columns of each kind of table can hold, and the names that people give them.

A title is *plain* if it is a key of the testbed file, or that key's name with any unit. Any other is a guess.
"""

import math
import re
from dataclasses import dataclass, field
from functools import cached_property

from chargectl.config import units
from chargectl.config.units import Unit, Units, column_key, squashed

PLAIN_ID_TITLES = ("id", "name", "sensor", "charger", "node", "sensor_id", "charger_id", "node_id")
ID_COLUMNS = ("id", "sensor_id", "charger_id", "node_id", "moteid", "mote_id", "name", "sensor", "charger",
              "node", "mote", "mac", "dev_eui", "label", "network_address",
              "address", "hostname", "uid")  # fmt: skip
OTHER_ID_NAMES = re.compile(
    r"(sensor|charger|node|mote|device|tag|tx|transmitter)?(id|name|no|nr|number)"
    r"|tag|tx|transmitter|serial(no|number)?|(dev)?eui(64)?|macaddress|identifier|index"
)


_LIKELY_M, _LIKELY_VOLTS, _LIKELY_W, _LIKELY_MJ = (0.01, 1e7), (0.01, 100), (0.02, 1e4), (0.02, 1e9)


@dataclass(frozen=True, eq=False)
class Quantity:
    """A title is one of `names`, a pattern for squashed text, and then perhaps one of `units`."""

    key: str
    names: str = ""  # if empty, only the key itself matches
    units: Units = field(default_factory=dict)
    base: str = ""  # the unit that it is converted to
    implied: bool = False  # a title with no unit means `base`
    text: bool = False
    usual: tuple[str, ...] = ()  # the titles that are preferred, after the key, if several columns match
    likely: tuple[float, float] = (0, math.inf)  # the sizes that it has on any real bench, unless it is 0

    @cached_property
    def name(self) -> str:
        """Its key without the unit."""
        stem, _, unit = self.key.rpartition("_")
        return stem if unit in self.units else self.key

    def is_plain(self, title: str) -> bool:
        unit = squashed(title).removeprefix(squashed(self.name))
        return column_key(title) == self.key or (
            unit != squashed(title) and bool({unit, unit.removeprefix("in")} & self.units.keys())
        )

    def is_likely(self, value: float) -> bool:
        return not value or self.likely[0] <= abs(value) <= self.likely[1]

    @cached_property
    def unit(self) -> Unit:
        return self.units.get(self.base, Unit(""))

    def match(self, title: str) -> tuple[bool, Unit | None]:
        """Whether the title names this quantity, and the unit that it gives."""
        if not (found := self._pattern.fullmatch(squashed(title))):
            return False, None
        return True, self.units.get(found["unit"] or "")

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        names = self.names or squashed(self.key)
        return re.compile(rf"(?:{names})(?:(?:in)?(?P<unit>{'|'.join(self.units) or '(?!)'}))?")


def _angle(key: str, names: str) -> Quantity:
    return Quantity(key, rf"(?:{names})(?:angle)?", units.ANGLE, "deg", implied=True)


def _place(owner: str) -> tuple[Quantity, ...]:
    """`owner` is what the rows may be called, so that a sensor's column `charger_x` is not its own x."""
    word = "(?:pos|position|loc|location|coords?|coordinates?|axis|gps)"
    before = f"(?:{owner}|node|device|antenna)?{word}?"

    def length(key: str, names: str, *usual: str) -> Quantity:
        return Quantity(
            key, f"{before}(?:{names}){word}?", units.LENGTH, "m", implied=True, usual=usual, likely=_LIKELY_M
        )

    def axis(key: str, others: str) -> Quantity:
        return length(key, f"{key}|{others}", f"{key}_m", f"{key}_location", f"pos_{key}", f"{key}_pos")

    return (
        axis("x", "east(?:ing)?"),
        axis("y", "north(?:ing)?"),
        axis("z", "(?:mount(?:ing)?)?height"),
        length("position", "pos|position|location|coords?|coordinates|xyz?", "position_m"),
        length("altitude", "alt|altitude|elevation"),
        Quantity("latitude", f"{before}lat(?:itude)?", units.LATITUDE, "deg", implied=True),
        Quantity("longitude", f"{before}(?:lon|lng|long|longitude)", units.LONGITUDE, "deg", implied=True),
    )


WIRING = (
    Quantity("board", text=True),
    Quantity("channel"),
    *(Quantity(key, text=True) for key in ("inverted", "phase_board", "phase_channels")),
)
_BEAM = (
    _angle("beam_deg", "beam|(?:3db|halfpower)?beamwidth|hpbw"),
    _angle("heading_deg", "heading"),
    _angle("tilt_deg", "tilt"),
)
_RADIATED = "(?:tx|max|transmit|charger)?{0}(?:power|max)?|(?:tx)?power{0}"
CHARGERS = (
    *_place("charger|transmitter|tx"),
    *WIRING,
    Quantity("preset", text=True),
    Quantity("eirp_w", _RADIATED.format("eirp"), units.POWER, "w", likely=_LIKELY_W),
    Quantity("erp_w", _RADIATED.format("erp"), units.POWER, "w", likely=_LIKELY_W),
    *_BEAM,
    _angle("phase_deg", "phase(?:offset|shift)?"),
    Quantity("phase_steps"),
    Quantity("phase_hot_switch", text=True),
)

_EFFICIENCY = (
    "(?:rf(?:to)?dc)?(?:power)?(?:conversion|harvest(?:er|ing)|rectifier)?(?:efficiency|eff)|pce|eta|η"
)
EFFICIENCY = Quantity("efficiency", f"(?:measured)?(?:{_EFFICIENCY})", units.SHARE, "share", implied=True)
THRESHOLD = Quantity(
    "threshold_uw",
    "(?:rf|power|harvest(?:ing)?)?(?:threshold|thresh|thr)(?:power)?|sensitivity",
    units.POWER,
    "uw",
    likely=(0.03, 1e5),  # -45 dBm to 20 dBm; a radio's sensitivity is far lower
)
SENSORS = (
    *_place("sensor|mote|tag|rx|receiver"),
    *(Quantity(key, text=True) for key in ("preset", "curve", "device")),
    EFFICIENCY,
    *_BEAM,
    THRESHOLD,
    Quantity("gain_dbi", "(?:rx)?(?:ant|antenna)?gain|g(?=db)", units.GAIN, "dbi", likely=(0, 30)),
    Quantity(
        "capacity_mj",
        "(?:energy|storage|battery)?(?:capacity|cap)|storage",
        units.ENERGY,
        "mj",
        likely=_LIKELY_MJ,
    ),
    Quantity(
        "capacitance_f",
        "(?:storage|super)?(?:capacitance|capacitor|capacity|cap)|c(?=.?f)",
        units.CAPACITANCE,
        "f",
    ),
    Quantity("full_v", "(?:full|max)(?:voltage)?|v(?:full|max)", units.VOLTAGE, "v", likely=_LIKELY_VOLTS),
    Quantity("max_v", "maxv", units.VOLTAGE, "v", likely=_LIKELY_VOLTS),
    Quantity("low_v", "(?:low|min)(?:voltage)?|v(?:low|min)", units.VOLTAGE, "v", likely=_LIKELY_VOLTS),
    Quantity(
        "consumption_uw", "(?:avg|average|mean)?(?:power)?(?:consumption|drain|draw)", units.POWER, "uw"
    ),
    Quantity("stale_after_s", "staleafter", units.TIME, "s"),
)

ENERGY = Quantity(
    "energy_mj",
    "(?:stored|initial|start|residual)?energy(?:stored)?|e",
    units.ENERGY,
    "mj",
    likely=_LIKELY_MJ,
)
VOLTS = Quantity("voltage_v", "(?:cap|capacitor)?voltage|vcap", units.VOLTAGE, "v", likely=_LIKELY_VOLTS)
FULLNESS = Quantity("soc", "soc|stateofcharge|charge|level|energy|battery", units.SHARE, "share")
ENERGIES = (ENERGY, VOLTS, FULLNESS)

LEVEL = Quantity(
    "level_dbm",
    "(?:rf)?(?:input|in|incident|received|rx)?(?:rf)?(?:power|pwr|level|p)(?:level|in|input|rf)?"
    "|(?:rf)?input|rfin|(?=dbm)",
    units.POWER,
    "w",
    usual=("input_dbm", "power_dbm", "input_power_dbm", "pin_dbm", "dbm", "p_in_dbm", "pin_mw", "pin_uw"),
)
OUTPUT = Quantity(
    "output_w", "(?:dc)?(?:output|out|harvested|dc)(?:dc)?(?:power)?|p(?:ower)?(?:out|dc)", units.POWER, "w"
)
FREQUENCY = Quantity("frequency_mhz", "frequency|freq|f|band|(?=[kmg]?hz)", units.FREQUENCY, "mhz")
CURVES = (LEVEL, EFFICIENCY, OUTPUT, FREQUENCY)


def is_id_title(title: str) -> bool:
    return title == "#" or column_key(title) in ID_COLUMNS or bool(OTHER_ID_NAMES.fullmatch(squashed(title)))
