"""Listening to the sensors for a while, as the daemon would, and publishing nothing."""

import math
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from chargectl.config.errors import Fault
from chargectl.config.schema import Testbed
from chargectl.controller.shutoff.inputs import objection
from chargectl.drivers import clock
from chargectl.drivers.mqtt import Connection
from chargectl.drivers.telemetry.reader import MessageOutcome, Reader

_CONNECT_S = 5.0  # enough for TLS to a distant broker, and a person is waiting
_POLL_S = 0.05  # so that Ctrl-C seems to act at once
_MOST_WAITING = 10_000  # messages; a flood is dropped rather than left to fill the memory
_SHORTEST_ROLL_CALL_S = 2.0  # however short stale_after_s is, sensors get time to be heard


class Heard(NamedTuple):
    topic: str
    payload: bytes
    outcome: MessageOutcome
    input: str | None = None  # the id of an `off_while`, for which the outcome has only a reason
    verdict: str = ""  # of that input


def hear(
    testbed: Testbed,
    *,
    warn: Callable[[str], None],
    seconds: float = math.inf,
    more_filters: Sequence[str] = (),
) -> Iterator[Heard | None]:
    """Yields each message with its outcome. It yields None once connected, and whenever it is quiet."""
    reader, inbox = Reader(testbed), queue.Queue[tuple[str, bytes, bool]](_MOST_WAITING)

    def keep(topic: str, payload: bytes, retained: bool) -> None:
        with suppress(queue.Full):
            inbox.put_nowait((topic, payload, retained))

    connection = Connection(testbed.mqtt, [*dict.fromkeys([*reader.filters, *more_filters])], keep).start()
    try:
        give_up = time.monotonic() + _CONNECT_S
        while not connection.connected.wait(_POLL_S):
            if connection.fault or time.monotonic() > give_up:
                raise Fault(connection.fault or f"broker {connection.address}: no answer. Check [mqtt] url")
        end, fault = time.monotonic() + seconds, None
        yield None
        while time.monotonic() < end:
            if fault != (fault := connection.fault):
                warn(fault or "the broker is back")
            try:
                topic, payload, retained = inbox.get(timeout=_POLL_S)
            except queue.Empty:
                yield None
            else:
                yield from (inputs := list(_of_inputs(testbed, topic, payload, retained)))
                for outcome in reader.read(topic, payload, retained, now=clock.now(), wall=time.time()):
                    if not inputs or outcome.sensor is not None:
                        yield Heard(topic, payload, outcome)
    finally:
        connection.close()


def _of_inputs(testbed: Testbed, topic: str, payload: bytes, retained: bool) -> Iterator[Heard]:
    for entry in (entry for entry in testbed.limits.off_while if entry.topic == topic):
        verdict, reason = "clear", f"the input {entry.id} is clear"
        if why := objection(entry, payload):
            verdict, reason = "inhibits", f"the input {entry.id} INHIBITS, since {why}"
        elif retained:
            verdict, reason = "retained", f"the input {entry.id} is not cleared by the broker's retained copy"
        yield Heard(topic, payload, MessageOutcome("foreign", reason=reason), entry.id, verdict)


def roll_call_s(testbed: Testbed) -> float:
    """Long enough for every sensor that reports as often as it should."""
    return max(_SHORTEST_ROLL_CALL_S, *map(testbed.stale_after_s, testbed.sensors))


def best_outcomes(
    testbed: Testbed, *, seconds: float, warn: Callable[[str], None], on_count: Callable[[int], None]
) -> dict[int, MessageOutcome]:
    """Each sensor's best outcome, once all are fresh or the time is up. `on_count` gets how many are."""
    best, fresh = dict[int, MessageOutcome](), set[int]()
    for heard in hear(testbed, warn=warn, seconds=seconds):
        if heard and (sensor := heard.outcome.sensor) is not None:
            outcome = heard.outcome
            if outcome.kind == "fresh":
                fresh.add(sensor)
                best[sensor] = outcome
            elif sensor not in fresh and outcome.rank <= best.get(sensor, outcome).rank:
                best[sensor] = outcome
        on_count(len(fresh))
        if len(fresh) == len(testbed.sensors):
            break
    return best
