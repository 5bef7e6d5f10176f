"""A status as Prometheus metrics, in base units."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import generate_latest
from prometheus_client.registry import Collector

from chargectl.controller.report.status import ChargerStatus, Mode, SensorStatus, Status

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_STATES = {"on": 1, "off": 0}
_CHARGER_METRICS: list[tuple[str, str, Callable[[ChargerStatus], float | None]]] = [
    ("commanded", "Whether the relay was told to be on.", lambda c: _STATES[c["commanded"]]),
    ("confirmed", "Whether the relay read back as on.", lambda c: _STATES.get(c["confirmed"])),
    ("switchings_total", "How often the relay has opened or closed.", lambda c: c["switchings"]),
    ("radiated_joules_total", "Its EIRP times the time that it has been on.", lambda c: c["radiated_j"]),
]
_SENSOR_METRICS: list[tuple[str, str, Callable[[SensorStatus], float | None]]] = [
    ("energy_joules", "The estimated stored energy.", lambda s: s["energy_mj"] and s["energy_mj"] * 1e-3),
    ("reading_joules", "The last reading.", lambda s: s["reading_mj"] and s["reading_mj"] * 1e-3),
    ("capacity_joules", "The capacity.", lambda s: s["capacity_mj"] * 1e-3),
    ("age_seconds", "The age of the last fresh reading.", lambda s: s["age_s"]),
    ("floor_joules", "The stored energy below which it is down.", lambda s: s["floor_mj"] * 1e-3),
    ("consumption_watts", "What it uses, on average.", lambda s: s["consumption_uw"] * 1e-6),
    ("harvest_watts", "The recent mean, by the model.", lambda s: s["harvest_uw"] and s["harvest_uw"] * 1e-6),
    ("time_until_down_seconds", "How long it would last with no more charge.", lambda s: s["down_in_s"]),
    ("down", "Whether it is below its floor, or empty while it consumes.", lambda s: s["down"]),
]


def _family(name: str, text: str, label: str | None, samples: Iterable[tuple[str, float | None]]) -> Metric:
    """A value that is unknown has no sample."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"chargectl_{name}", text, labels=[label] if label else [])
    for key, value in samples:
        if value is not None:
            family.add_metric([key] if label else [], float(value))
    return family


@dataclass(eq=False)
class _Metrics(Collector):
    status: Status

    def collect(self) -> Iterator[Metric]:
        status = self.status
        for name, text, value in (
            ("periods_total", "Periods that have begun.", status["period"]),
            ("period_late_seconds", "How late the last period began.", status["late_s"]),
            ("planning_seconds", "How long the last learning and planning took.", status["planning_s"]),
            ("time_to_full_seconds", "The expected time until every sensor is full.", status["eta_s"]),
            ("sensors_full", "Sensors that have been full, and do not ask yet.", status["full"]),
            ("sensors_at_capacity", "Sensors that are full by a fresh reading.", status["at_capacity"]),
            ("sensors_asking", "Sensors that are grounds for charging.", status["asking"]),
            (
                "sensors_down",
                "Sensors that are below their floor, or empty while they consume.",
                status["down"],
            ),
            ("broker_connected", "Whether the broker is connected.", status["broker"]["connected"]),
            ("faults", "Faults that are listed now.", len(status["faults"])),
        ):
            yield _family(name, text, None, [("", value)])
        modes = ((mode, mode == status["mode"]) for mode in get_args(Mode))
        yield _family("mode", "1 for the present mode.", "mode", modes)
        messages = status["messages"].items()
        yield _family("messages_total", "Telemetry messages, by verdict.", "verdict", messages)
        boards = ((board["id"], board["state"] in ("ok", "unconfirmed")) for board in status["boards"])
        yield _family("board_up", "Whether the board works.", "board", boards)
        for name, text, of_charger in _CHARGER_METRICS:
            values = ((charger["id"], of_charger(charger)) for charger in status["chargers"])
            yield _family(f"charger_{name}", text, "charger", values)
        for name, text, of_sensor in _SENSOR_METRICS:
            values = ((sensor["id"], of_sensor(sensor)) for sensor in status["sensors"])
            yield _family(f"sensor_{name}", text, "sensor", values)


def render(status: Status) -> bytes:
    return generate_latest(_Metrics(status))
