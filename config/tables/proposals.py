"""The refusal of a table that does not explain itself, with settings to paste. None is ever assumed."""

import json
import re
from difflib import get_close_matches
from typing import Any

from chargectl.config.errors import InputError
from chargectl.config.tables.columns import Titles
from chargectl.config.units import column_key

# What other titles often stand for. Each pattern is matched against a title's `column_key`, less its unit.
_OFTEN = {
    "x": r"(\w+_)?(x|east(ing)?)(_?(pos|loc|coord)\w*)?",
    "y": r"(\w+_)?(y|north(ing)?)(_?(pos|loc|coord)\w*)?",
    "z": r"(\w+_)?(z|height)(_?(pos|loc|coord)\w*)?",
    "latitude": "lat",
    "longitude": "lon|lng|long",
    "altitude": "alt|elevation",
    "eirp": r".*(eirp|power).*",
    "efficiency": r"pce|eta|η|eff",
    "level": r"p_?in|input(_power)?|power|rf|",
    "output": r"p_?out",
    "voltage": r"v_?cap",
    "threshold": "sensitivity",
    "low": "v_?min",
    "full": "v_?max",
}


class Unexplained(InputError):
    def __init__(self, problem: str, section: str, settings: dict[str, Any], *, is_safe: bool) -> None:
        """`is_safe` if the `settings` may be written for a person to read over, since they invent no unit."""
        lines = [
            f"{key} = {json.dumps(value, ensure_ascii=False, separators=(', ', ' = '))}"
            for key, value in settings.items()
        ]
        super().__init__(
            f"{problem} Correct this if need be, and put it under {section}: {' and '.join(lines)}"
        )
        self.problem, self.settings, self.is_safe = problem, settings, is_safe


def likely_title(title: str, titles: Titles, taken: set[str]) -> tuple[str, bool] | None:
    """A plain title that this one may stand for, and whether its unit is given or implied."""
    key = column_key(title)
    stem, _, last = key.rpartition("_")
    for text, unit in ((stem.removesuffix("_in"), last), (key, "")):
        names = [name for name, pattern in _OFTEN.items() if re.fullmatch(pattern, text)]
        for name in [*names, *get_close_matches(text.replace("_", ""), titles.quantities, 1, cutoff=0.8)]:
            quantity = titles.quantities.get(name)
            if quantity and quantity.key not in taken and (not unit or unit in quantity.units):
                taken.add(quantity.key)
                shown = quantity.units.get(unit, quantity.unit).name
                is_sure = bool(unit or quantity.is_implied or not quantity.units)
                return f"{quantity.name} ({shown})" if shown else quantity.name, is_sure
    return None
