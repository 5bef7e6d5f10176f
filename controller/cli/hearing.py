"""Listening to the sensors for a while, as the daemon would, and publishing nothing."""

import math
import queue
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from chargectl.config.errors import Fault
from chargectl.config.schema import Testbed
from chargectl.controller.cli.output import progress, warn
from chargectl.controller.report.words import duration, some
from chargectl.drivers.mqtt import Connection
from chargectl.drivers.telemetry.reader import Reader, Verdict
from chargectl.model.arrays import Floats

_CONNECT_S = 5.0
_MOST_WAITING = 10_000

Heard = tuple[str, bytes, Verdict]


def hear(
    testbed: Testbed, seconds: float = math.inf, more_filters: Sequence[str] = ()
) -> Iterator[Heard | None]:
    """Each message with its verdict, and None once connected and whenever it is quiet."""
    reader, inbox = Reader(testbed), queue.Queue[tuple[str, bytes, bool]](_MOST_WAITING)

    def keep(topic: str, payload: bytes, retained: bool) -> None:
        with suppress(queue.Full):
            inbox.put_nowait((topic, payload, retained))

    connection = Connection(testbed.mqtt, [*reader.filters, *more_filters], keep).start()
    try:
        give_up = time.monotonic() + _CONNECT_S
        while not connection.connected.wait(0.02):
            if connection.fault or time.monotonic() > give_up:
                raise Fault(connection.fault or f"broker {connection.address}: no answer. Check [mqtt] url")
        end, fault = time.monotonic() + seconds, None
        yield None
        while time.monotonic() < end:
            if fault != (fault := connection.fault):
                warn(fault or "the broker is back")
            try:
                topic, payload, retained = inbox.get(timeout=0.05)
            except queue.Empty:
                yield None
            else:
                yield from (
                    (topic, payload, v)
                    for v in reader.read(topic, payload, retained, time.monotonic(), time.time())
                )
    finally:
        connection.close()


def roll_call(testbed: Testbed, seconds: float | None) -> tuple[dict[int, Verdict], float]:
    """Each sensor's best verdict, once all are fresh or the time is up. Also the time allowed."""
    count, heard, fresh = len(testbed.sensors), dict[int, Verdict](), set[int]()
    seconds = max(2.0, *map(testbed.stale_after_s, testbed.sensors)) if seconds is None else seconds
    with progress(f"Listening for up to {duration(seconds)}", count) as show:
        for message in hear(testbed, seconds):
            if message and (sensor := (verdict := message[2]).sensor) is not None:
                fresh |= {sensor} if verdict.kind == "fresh" else set()
                heard[sensor] = verdict if verdict.kind == "fresh" or sensor not in fresh else heard[sensor]
            show(len(fresh), f"{len(fresh)} of {count} sensors")
            if len(fresh) == count:
                break
    return heard, seconds


def live_energies(testbed: Testbed, seconds: float | None) -> Floats:
    """NaN for a sensor that is not heard. A plan may start from an old reading, though a relay may not."""
    heard, seconds = roll_call(testbed, seconds)
    known = {sensor: verdict for sensor, verdict in heard.items() if verdict.energy_j is not None}
    if not known:
        raise Fault(f"No sensor reported within {duration(seconds)}. See what arrives with: ctl listen")
    if old := [testbed.sensor_ids[sensor] for sensor, verdict in known.items() if verdict.kind != "fresh"]:
        warn(f"only a retained or old reading came from {some(old)}. The daemon would not charge on it.")
    return np.array([known[s].energy_j if s in known else np.nan for s in range(len(testbed.sensors))])
