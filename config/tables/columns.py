"""What a column can hold, and its plain titles: a name, and then a unit. docs/tables.md lists them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from chargectl.config import units
from chargectl.config.units import Unit, Units, column_key, squashed

ID_TITLES = ("id", "sensor_id", "charger_id", "node_id", "name", "sensor", "charger", "node")


@dataclass(frozen=True, eq=False)
class Quantity:
    key: str  # in a row, where it is in the unit `base`
    name: str
    units: Units = field(default_factory=dict)
    base: str = ""
    is_implied: bool = False  # a title with no unit means `base`
    is_text: bool = False
    is_list: bool = False

    @property
    def unit(self) -> Unit:
        return self.units.get(self.base, Unit(""))


class Meaning(NamedTuple):
    quantity: Quantity
    unit: Unit | None = None  # as the title gives it


def measured(
    key: str, family: Units, base: str = "", *, name: str = "", is_implied: bool = False
) -> Quantity:
    """By default the key says both, as `eirp_w` does."""
    stem, _, unit = key.rpartition("_")
    return Quantity(key, name or (key if base else stem), family, base or unit, is_implied)


def texts(*keys: str) -> list[Quantity]:
    return [Quantity(key, key, is_text=True) for key in keys]


class Titles:
    """Looks a title up among the plain ones of some quantities, in any letter case and punctuation."""

    def __init__(self, quantities: Iterable[Quantity]) -> None:
        self.quantities = {squashed(quantity.name): quantity for quantity in quantities}

    def meaning(self, title: str) -> Meaning | None:
        text = squashed(title)
        for length in range(min(len(text), 128), 0, -1):
            if quantity := self.quantities.get(text[:length]):
                rest = text[length:]
                if (
                    unit := quantity.units.get(rest) or quantity.units.get(rest.removeprefix("in"))
                ) or not rest:
                    return Meaning(quantity, unit)
        return None


def id_rank(title: str) -> int | None:
    return ID_TITLES.index(key) if (key := column_key(title)) in ID_TITLES else None


PLACE = [
    *(measured(key, units.LENGTH, "m", is_implied=True) for key in ("x", "y", "z", "altitude")),
    Quantity("position_m", "position", units.LENGTH, "m", is_implied=True, is_list=True),
    measured("latitude", units.LATITUDE, "deg", is_implied=True),
    measured("longitude", units.LONGITUDE, "deg", is_implied=True),
]
_BEAM = [measured(key, units.ANGLE) for key in ("beam_deg", "heading_deg", "tilt_deg")]
EFFICIENCY = measured("efficiency", units.SHARE, "share", is_implied=True)
CHARGERS = [
    *PLACE,
    *_BEAM,
    *texts("preset", "board", "inverted", "phase_board", "phase_channels", "phase_hot_switch"),
    *(Quantity(key, key, is_implied=True) for key in ("channel", "phase_steps")),
    *(measured(key, units.POWER) for key in ("eirp_w", "erp_w")),
    measured("phase_deg", units.ANGLE),
]
SENSORS = [
    *PLACE,
    *_BEAM,
    *texts("preset", "curve", "device"),
    EFFICIENCY,
    *(measured(key, units.POWER) for key in ("threshold_uw", "consumption_uw")),
    *(measured(key, units.VOLTAGE) for key in ("full_v", "low_v", "max_v")),
    measured("gain_dbi", units.GAIN),
    measured("capacity_mj", units.ENERGY),
    measured("capacitance_f", units.CAPACITANCE),
    measured("stale_after_s", units.TIME),
]
