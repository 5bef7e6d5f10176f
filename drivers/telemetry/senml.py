"""SenML JSON packs (RFC 8428, with the units of RFC 8798)."""

from collections.abc import Iterator

from chargectl.config.telemetry import Source
from chargectl.drivers.telemetry.payload import BadPayload, Sample, number

_VERSION = 10
_RELATIVE_BELOW = 1 << 28
# In SenML, "%" and "/" are both a ratio; only "%EL" and "/100" run to 100.
_UNITS = {"%EL": ("percent", 1), "/100": ("percent", 1), "%": ("percent", 100), "/": ("percent", 100)}
_UNITS |= {unit: (unit, 1) for unit in ("J", "V", "mV", "W", "mW", "dBm")}


def samples(pack: object, source: Source, device: str | None) -> list[Sample]:
    """The newest record of each device whose name ends in the source's field."""
    if not isinstance(pack, list) or not all(isinstance(record, dict) for record in pack):
        raise BadPayload("it is not a SenML pack, which is a list of records")
    newest: dict[str, tuple[float, Sample]] = {}
    for time, sample in _records(pack, source, device):
        if sample.device not in newest or time >= newest[sample.device][0]:
            newest[sample.device] = time, sample
    return [sample for _, sample in newest.values()]


def _records(
    pack: list[dict[str, object]], source: Source, device: str | None
) -> Iterator[tuple[float, Sample]]:
    base: dict[str, object] = {}
    for record in pack:
        base |= {key: record[key] for key in ("bn", "bt", "bu", "bv", "bver") if key in record}
        if any(key.endswith("_") for key in record) or number(base.get("bver", _VERSION)) > _VERSION:
            raise BadPayload("it needs a later version of SenML")
        name = f"{str(base.get('bn', ''))[:256]}{record.get('n', '')}"
        owner = name.removesuffix(source.field)
        if owner == name or (owner[-1:].isalnum() and record.get("n") != source.field) or "v" not in record:
            continue
        given = str(record.get("u", base.get("bu", "")))
        if given == "dBW":
            unit, value = "dBm", number(base.get("bv", 0)) + number(record["v"]) + 30
        elif given in _UNITS or (not given and source.unit):
            unit, factor = _UNITS.get(given, (source.unit or "", 1))
            value = (number(base.get("bv", 0)) + number(record["v"])) * factor
        else:
            raise BadPayload(f"its unit {given[:16]!r} is not one of energy, voltage, level or power")
        time = number(base.get("bt", 0)) + number(record.get("t", 0))
        dated = (time, None, 0.0) if time >= _RELATIVE_BELOW else (None, None, max(0.0, -time))
        yield time, Sample(device or owner.rstrip(":/._-"), value, unit, *dated)
