"""`[[limits.off_while]]`: door contacts, motion sensors and key switches, which inhibit unless clear."""

import math
from collections.abc import Callable
from typing import NamedTuple

from chargectl.config.off_times import OffWhile
from chargectl.config.schema import Testbed
from chargectl.controller.core.closures import Closure
from chargectl.controller.report.words import duration
from chargectl.drivers import clock
from chargectl.drivers.mqtt import Connection
from chargectl.drivers.telemetry.payload import MAX_PAYLOAD_BYTES, BadPayload, is_same, lookup, parse, text_of

_UNHEARD = "it has not been heard"
_FROZEN_S = 0.8  # This is near the stall at which the connection starts to count messages as late.
_SHOWN = 40  # characters of a value


def objection(entry: OffWhile, payload: bytes) -> str | None:
    """Why a message inhibits. None if it has the one value that is clear."""
    value: object = text_of(payload[:MAX_PAYLOAD_BYTES]).strip().strip('"')
    if entry.field:
        try:
            value = lookup(parse(payload[:MAX_PAYLOAD_BYTES]), entry.field)
        except BadPayload:
            value = None
        if value is None:
            return f'its message has no "{entry.field}"'
    shown = str(value).lower() if isinstance(value, bool) else ascii(str(value)[:_SHOWN])
    return None if is_same(value, entry.clear) else f"it says {shown}"


class State(NamedTuple):
    since: float  # when it last began to inhibit
    heard_at: float = -math.inf  # its last live message
    clear_at: float = math.inf  # when it allows, if nothing else comes
    why: str = _UNHEARD
    has_inhibited: bool = False  # by a message


class Inputs:
    """They have a connection of their own, which no backlog of readings delays. Any thread may ask."""

    def __init__(self, testbed: Testbed, now: Callable[[], float] = clock.now) -> None:
        self.entries, self.first_source, self._now = (
            testbed.limits.off_while,
            len(testbed.limits.off_hours),
            now,
        )
        self._settings = testbed.mqtt, self.entries, self.first_source
        self.states = [State(now()) for _ in self.entries]
        self._passed_at, self._unsure_until = math.inf, -math.inf
        self.on_change: Callable[[], object] = lambda: None
        topics = list(dict.fromkeys(entry.topic for entry in self.entries))
        self.connection = Connection(testbed.mqtt, topics, self._hear, on_ready=self._forget)

    def unless_like(self, running: "Inputs | None") -> "Inputs":
        """One with the same settings listens right through a reload, so that it need not be heard afresh."""
        if not running or running._settings != self._settings:
            return self
        running.connection.take_secrets_of(self.connection)
        return running

    def note_pass(self, now: float) -> None:
        """For the control loop. After a freeze, what has queued is read before anything counts as clear."""
        if now - self._passed_at > _FROZEN_S:
            self._unsure_until = now + _FROZEN_S
        self._passed_at = now

    def closures(self, now: float) -> list[Closure]:
        found = (self._closure(number, now) for number in range(len(self.entries)))
        return [closure for closure in found if closure.ends > now]

    def faults(self, now: float) -> dict[str, str]:
        """By id, those that inhibit for want of a message. Somebody in the room is no fault."""
        found = {}
        for number, (entry, state) in enumerate(zip(self.entries, self.states, strict=True)):
            closure = self._closure(number, now)
            is_deaf = now > state.heard_at + entry.stale_after_s or not self.connection.connected.is_set()
            if is_deaf and now > closure.begins + entry.clear_after_s:
                found[entry.id] = (
                    f'the input "{entry.id}" inhibits, since {self.connection.fault or closure.why}. '
                    f"Check that it publishes to {entry.topic}, with: ctl listen"
                )
        return found

    def _closure(self, number: int, now: float) -> Closure:
        entry, state, source = self.entries[number], self.states[number], self.first_source + number
        stale_at = state.heard_at + entry.stale_after_s
        if not self.connection.connected.is_set():
            return Closure(source, state.since, math.inf, "the broker is not connected")
        if now >= stale_at > -math.inf:
            since = stale_at if state.clear_at < stale_at else state.since
            return Closure(source, since, math.inf, f"it has been silent for {duration(entry.stale_after_s)}")
        if self.connection.late_s or state.clear_at < self._unsure_until > now:
            ends = math.inf if self.connection.late_s else self._unsure_until
            return Closure(source, state.since, ends, "its messages may have been held up")
        return Closure(source, state.since, state.clear_at, state.why)

    def _forget(self) -> None:
        """Anything may have happened while we were away. What the broker has retained has come by now."""
        now = self._now()
        self.states = [
            State(
                now if old.clear_at < now else old.since,
                why=old.why if old.clear_at == math.inf else _UNHEARD,
            )
            for old in self.states
        ]

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        now, is_live = self._now(), not (retained or self.connection.late_s)
        for number, entry in enumerate(self.entries):
            if entry.topic != topic:
                continue
            state, closure = self.states[number], self._closure(number, now)
            state = state._replace(since=closure.begins if closure.ends > now else now)
            if why := objection(entry, payload):
                heard_at = now if is_live else state.heard_at
                self.states[number] = State(state.since, heard_at, math.inf, why, has_inhibited=True)
            elif is_live and closure.ends == math.inf:
                why = "it has only just become clear"
                self.states[number] = state._replace(
                    heard_at=now, clear_at=now + entry.clear_after_s, why=why
                )
            elif is_live:
                self.states[number] = self.states[number]._replace(heard_at=now)
        self.on_change()
