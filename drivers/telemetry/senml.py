"""SenML JSON packs (RFC 8428, with the units of RFC 8798), and the choice of one record for each sensor."""

from collections.abc import Iterator
from dataclasses import dataclass

from chargectl.config.telemetry import TelemetrySource
from chargectl.drivers.telemetry.conversion import same_quantity
from chargectl.drivers.telemetry.payload import BadPayload, Finder, Sample, number, within_limit

_VERSION = 10  # RFC 8428's own
_RELATIVE_BELOW = 1 << 28  # a smaller time counts from now (section 4.5.3)
_LONGEST_BASE = 256  # characters; it is copied into every record's name
_NAMES_SHOWN = 300  # characters; a reason should fit on a few lines
_SEPARATORS = ":/._-"
# Our unit, a factor and a shift. In SenML, "%" and "/" are both a ratio; only "%EL" and "/100" run to 100.
_UNITS = {
    "%EL": ("percent", 1, 0),
    "/100": ("percent", 1, 0),
    "%": ("percent", 100, 0),
    "/": ("percent", 100, 0),
}
_UNITS |= {unit: (unit, 1, 0) for unit in ("J", "V", "mV", "W", "mW", "dBm")} | {"dBW": ("dBm", 1, 30)}
_ANY_RATIO = ("%", "/", "/100")  # These could as well be a humidity, so the unit alone never selects them.


@dataclass(frozen=True)
class Record:
    base_name: str
    own_name: str
    unit: str
    value: object
    time: float

    @property
    def name(self) -> str:
        return self.base_name + self.own_name


class Packs:
    """Reads one entry's packs."""

    def __init__(self, source: TelemetrySource, find: Finder) -> None:
        self._source, self._find = source, find

    def samples(self, pack: object, device: str | None) -> list[Sample]:
        """One sample for each device that has a fitting record."""
        records = list(_records(pack))
        candidates: dict[str, list[Record]] = {}
        for record in records:
            if (owner := self._match(record, device)) is not None:
                candidates.setdefault(owner, []).append(record)
        if not candidates:
            owners = [device] if device else dict.fromkeys(map(self._owner, records)) or [""]
            absent = self._absence(records)
            return [Sample(owner, absent=absent) for owner in owners]
        return [self._choose(owner, found) for owner, found in candidates.items()]

    def _match(self, record: Record, device: str | None) -> str | None:
        """Whose reading it is, if `field` is its `n`, its whole name, or its name after the device's."""
        if not (field := self._source.field):
            is_chosen = self._in_unit(record) and record.unit not in _ANY_RATIO
            return (device or self._owner(record)) if is_chosen else None
        before = record.name.removesuffix(field)
        owner = before.rstrip(_SEPARATORS)
        if field in (record.own_name, record.name):
            return device or owner
        is_its_own = not device or self._find(owner) == self._find(device)
        return (device or owner) if before != record.name and owner != before and is_its_own else None

    def _owner(self, record: Record) -> str:
        """The device that a record is from: its whole name, its base name, or all but the last part."""
        head = record.name[: max(0, *map(record.name.rfind, _SEPARATORS))]
        base = record.base_name.rstrip(_SEPARATORS)
        known = (name for name in (record.name, base, head) if self._find(name) is not None)
        return next(known, base or record.name)

    def _in_unit(self, record: Record) -> bool:
        return record.unit in _UNITS and same_quantity(_UNITS[record.unit][0], self._source.unit)

    def _choose(self, device: str, records: list[Record]) -> Sample:
        if self._find(device) is None:
            return Sample(device)
        records = [record for record in records if self._in_unit(record)] or records
        matches = list({(record.name, record.unit): record for record in records}.values())
        if len(matches) > 1:
            cure = "Give `field` the whole name of one, or choose one by its `unit`"
            return Sample(device, bad=f"several records could be the reading: {_listed(matches)}. {cure}")
        if not (valued := [record for record in records if record.value is not None]):
            return Sample(device, absent=f"{_listed(records)} has no value")
        return self._sample(device, max(reversed(valued), key=lambda record: record.time))

    def _sample(self, device: str, record: Record) -> Sample:
        source = self._source
        told = source.unit and (source.scaled or source.unit == "charge" or not record.unit)
        if record.unit not in _UNITS and not told:
            why = f"{_listed([record])} is not an energy, a voltage, a level or a power"
            return Sample(device, bad=f"{why}. Check `field`; a raw count needs `unit` and `scale`")
        unit, factor, shift = _UNITS.get(record.unit, ("", 1, 0))
        dated = record.time >= _RELATIVE_BELOW
        return Sample(
            device,
            record.value,
            unit=unit,
            factor=factor,
            shift=shift,
            time=record.time if dated else None,
            age_s=0.0 if dated else max(0.0, -record.time),
        )

    def _absence(self, records: list[Record]) -> str:
        source = self._source
        wanted = f'named "{source.field}"' if source.field else f"in {source.unit}"
        return f"it has no value {wanted}; it has {_listed(records) or 'no records'}"


def _records(pack: object) -> Iterator[Record]:
    if not isinstance(pack, list) or not all(isinstance(record, dict) for record in pack):
        raise BadPayload("it is not a SenML pack, which is a list of records")
    base: dict[str, object] = {}
    for record in within_limit(pack):
        base |= {key: record[key] for key in ("bv", "bt", "bver") if key in record}
        base |= {key: str(record[key])[:_LONGEST_BASE] for key in ("bn", "bu") if key in record}
        if any(key.endswith("_") for key in record) or number(base.get("bver", _VERSION)) > _VERSION:
            raise BadPayload("it needs a later version of SenML")
        value = record.get("v")
        if value is not None and (base_value := number(base.get("bv", 0))):
            value = base_value + number(value)
        yield Record(
            base_name=str(base.get("bn", "")),
            own_name=str(record.get("n", "")),
            unit=str(record.get("u", base.get("bu", ""))),
            value=value,
            time=number(base.get("bt", 0)) + number(record.get("t", 0)),
        )


def _listed(records: list[Record]) -> str:
    names = dict.fromkeys(f'"{record.name}" ({record.unit or "no unit"})' for record in records)
    return ", ".join(names)[:_NAMES_SHOWN]
