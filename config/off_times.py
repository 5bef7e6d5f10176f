"""`[[limits.off_hours]]` and `[[limits.off_while]]`: the inhibits that the testbed file declares."""

import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from typing import Annotated, Literal

from pydantic import BeforeValidator, ConfigDict, Field

from chargectl.config.errors import Flaw, suggest
from chargectl.config.section import Id, Name, NonNegative, Positive, Section

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


def _day(text: object) -> str:
    word = str(text).strip().lower()
    for day in (day for day in _DAYS if len(word) >= 3 and day.startswith(word)):
        return day[:3]
    raise ValueError('should be one day of the week, such as "mon"')


def _time_of_day(value: object) -> str:
    text = value.isoformat("seconds") if isinstance(value, time) else str(value).strip()
    if not (
        found := re.fullmatch(r"([01]?\d|2[0-3]|24(?=:00(?::00)?$))(:[0-5]\d(?::[0-5]\d)?)", text, re.ASCII)
    ):
        raise ValueError('should be a time on the 24-hour clock, in quotes, such as "09:00"')
    return found[1].zfill(2) + found[2]


TimeOfDay = Annotated[str, BeforeValidator(_time_of_day)]
Chargers = Annotated[list[Name], Field(min_length=1)] | None  # None for all


class OffHours(Section):
    model_config = ConfigDict(serialize_by_alias=True)

    id: Id | None = None
    days: Annotated[list[Annotated[str, BeforeValidator(_day)]], Field(min_length=1)] | None = None
    begins: TimeOfDay = Field(alias="from")
    to: TimeOfDay
    chargers: Chargers = None

    @property
    def name(self) -> str:
        return self.id or f"{self.begins}-{self.to}"

    def span_on(self, day: date) -> tuple[float, float] | None:
        """The Unix times of its start and its end, if it begins on that day."""
        if self.days and _DAYS[day.weekday()][:3] not in self.days:
            return None
        begin, end = _on(day, self.begins), _on(day, self.to)
        return min(_instants(begin)), max(_instants(end + timedelta(days=end <= begin)))


def _on(day: date, time_of_day: str) -> datetime:
    hours, minutes, seconds = [*map(int, time_of_day.split(":")), 0][:3]
    return datetime.combine(day, time()) + timedelta(hours=hours, minutes=minutes, seconds=seconds)


def _instants(local: datetime) -> list[float]:
    """When the host's clock shows this: twice as daylight saving ends, or else as it jumps past."""
    early, late = sorted(int(local.replace(fold=fold).timestamp()) for fold in (0, 1))
    if datetime.fromtimestamp(early) == local:
        return [early, late]
    return [early + bisect_left(range(early, late), local, key=datetime.fromtimestamp)]


class OffWhile(Section):
    id: Id
    topic: str
    field: Name = ""
    clear: bool | float | str
    clear_after_s: NonNegative = 60.0
    stale_after_s: Positive = 3600.0
    expect_s: NonNegative = 900.0
    chargers: Chargers = None

    @property
    def name(self) -> str:
        return self.id


def flaws(
    key: Literal["off_hours", "off_while"], entries: Sequence[OffHours | OffWhile], charger_ids: list[str]
) -> Iterator[Flaw]:
    for number, entry in enumerate(entries):
        here = ("limits", key, number)
        if entry.id and entry.id in [other.id for other in entries[:number]]:
            yield Flaw((*here, "id"), f'"{entry.id}" is repeated. Give each its own.')
        for name in (name for name in entry.chargers or () if name not in charger_ids):
            yield Flaw((*here, "chargers"), f'there is no charger "{name}". {suggest(name, charger_ids)}')
        if isinstance(entry, OffWhile) and not re.fullmatch(r"[^+#\0]{1,1024}", entry.topic):
            text = "should be one whole topic, since one device's clear must not end another's inhibit."
            yield Flaw((*here, "topic"), f"{text} Give each device an entry.")
