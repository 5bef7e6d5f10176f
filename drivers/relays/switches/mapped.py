"""Any other plug on MQTT, by the topics and payloads that the testbed file spells out."""

import json
from typing import Any

from chargectl.config.boards import Board
from chargectl.config.switches import CHANNEL, LEASE, Messages
from chargectl.drivers.relays.driver import BoardError, Coils, Flaws
from chargectl.drivers.relays.readback import TRIES
from chargectl.drivers.relays.switches.plug import Plug, is_topic, json_object
from chargectl.drivers.relays.switches.templates import (
    filled,
    phase_flaws,
    placeholders,
    shows,
    step_placeholders,
    template_flaws,
)


class MappedPlug(Plug):
    """If the on payload has no {lease_s}, `lease_s` says that a timer is set on the plug itself.

    A plug with no `ask_topic` is asked by repeating its last command. One that answers only changes, as
    ESPHome does, cannot be told from one that has vanished. So its last report can raise a doubt, but never
    confirms.
    """

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        self._messages = board.messages or Messages()
        self._steps: dict[int, dict[str, str]] = {}
        self._phases_heard: dict[int, str] = {}
        self._answers_when_asked = bool(self._messages.ask_topic)
        self._last_reported: Coils = {}

    @property
    def has_timer(self) -> bool:
        return bool(self.board.lease_s)

    def trial_pulse_s(self) -> float:
        return super().trial_pulse_s() if LEASE in self._messages.on else self.board.lease_s or 0.0

    @property
    def reads_back(self) -> bool:
        return bool(self._messages.state_topic)

    @property
    def confirms(self) -> bool:
        return self._answers_when_asked

    @property
    def echo_s(self) -> float:
        """A bridge such as Zigbee2MQTT publishes the commanded state before the plug has told its own.

        Until then it repeats that state in its other reports, which look like answers to `ask`.
        """
        return self.board.lag_s if self._answers_when_asked else 0.0

    def expect_status(self) -> None:
        self._answers_when_asked = True

    def examine(self) -> None:
        """Find out whether it answers an off that changes nothing."""
        if not self._answers_when_asked:
            self._answers_when_asked = all(self._answers_a_repeated_off() for _ in range(TRIES))

    def filters(self) -> list[str]:
        topics, channels = (self._messages.state_topic, self._messages.phase_state_topic), self.board.channels
        return list(dict.fromkeys(self._filled(t, each) for t in topics if t for each in range(channels)))

    def command_filters(self) -> list[str]:
        channels = range(self.board.channels)
        return list(dict.fromkeys(self._filled(self._messages.command_topic, each) for each in channels))

    def may_switch_on(self, topic: str, payload: str) -> bool:
        return all(payload != self._filled(self._messages.off, each) for each in range(self.board.channels))

    def set_step(self, channel: int, step: int, count: int) -> None:
        self._steps[channel], messages = step_placeholders(step, count), self._messages
        self._phases_heard.pop(channel, None)
        if messages.phase_topic:
            self.publish(self._filled(messages.phase_topic, channel), self._filled(messages.phase, channel))
        if messages.phase_state_topic:
            expected = self._filled(messages.expected_phase, channel)
            try:
                self.wait_for(lambda: shows(self._phases_heard.get(channel, ""), expected))
            except BoardError:
                topic = self._filled(messages.phase_state_topic, channel)
                cure = "Check the radio, and phase_state"
                raise BoardError(
                    f"no {expected!r} on {topic} within {self.board.timeout_s:g} s", cure
                ) from None

    def send(self, channel: int, on: bool, lease_s: float | None) -> None:
        # The first command is an off, which is assumed to hold until the plug reports otherwise.
        self._last_reported.setdefault(channel, on)
        payload = self._messages.on if on else self._messages.off
        self.publish(
            self._filled(self._messages.command_topic, channel), self._filled(payload, channel, lease_s)
        )

    def ask(self, channel: int) -> None:
        messages = self._messages
        if messages.ask_topic:
            self.publish(self._filled(messages.ask_topic, channel), self._filled(messages.ask, channel))
        else:
            self.send(channel, self.written.get(channel, False), None)

    def refresh(self, channel: int) -> None:
        """An on is not repeated if that would renew a lease, or undo an off that the plug has told of."""
        may_repeat_on = not self.board.lease_s and self._last_reported.get(channel)
        if self._messages.ask_topic or not self.written.get(channel) or may_repeat_on:
            super().refresh(channel)

    def state(self, channel: int) -> bool:
        if self._answers_when_asked:
            return super().state(channel)
        if self._last_reported.get(channel, False) != self.written.get(channel):
            self.await_written_state(channel)
        self.answers(lambda: True, 0)  # This raises if its last word could not be understood.
        return self.worst_of(channel, self._last_reported.get(channel, False))

    def hear_retained(self, topic: str, payload: str) -> None:
        self._last_reported |= self._coils_in(topic, payload)

    def states_in(self, topic: str, payload: str) -> Coils:
        messages = self._messages
        for channel in range(self.board.channels):
            if topic == self._filled(messages.phase_state_topic, channel):
                self._phases_heard[channel] = _field(
                    payload, self._filled(messages.phase_state_field, channel)
                )
        self._last_reported |= (coils := self._coils_in(topic, payload))
        return coils

    def _answers_a_repeated_off(self) -> bool:
        super().refresh(0)
        return self.answers(lambda: self.has_heard(0), self.board.timeout_s)

    def _coils_in(self, topic: str, payload: str) -> Coils:
        messages, coils = self._messages, Coils()
        states = {messages.state_on.lower(): True, messages.state_off.lower(): False}
        for channel in range(self.board.channels):
            if topic == self._filled(messages.state_topic, channel):
                word = _field(payload, self._filled(messages.state_field, channel))
                is_other_news = not payload or (word == "null" and json_object(payload))
                if word.lower() in states:
                    coils[channel] = states[word.lower()]
                elif not is_other_news:
                    text = f"its state on {topic} is neither on nor off ({payload[:60]!r})"
                    raise BoardError(text, "Check state_field, state_on and state_off")
        return coils

    def flaws(self) -> Flaws:
        yield from super().flaws()
        messages = self._messages
        optional = messages.state_topic, messages.ask_topic, messages.phase_topic, messages.phase_state_topic
        topics = [messages.command_topic, *filter(None, optional)]
        if not all(is_topic(topic) for topic in (*topics, *(self.board.channel_names or ()))):
            yield "messages", "needs a command_topic, and no topic or channel's name may hold + or #."
            return
        on, off = (f"{messages.command_topic} {payload}" for payload in (messages.on, messages.off))
        yield from template_flaws(self.board, "messages", on=on, off=off)
        phase = messages.phase_topic and f"{messages.phase_topic} {messages.phase}"
        state = messages.phase_state_topic and f"{messages.phase_state_topic} {messages.phase_state_field}"
        yield from phase_flaws(
            self.board, "messages", phase=phase, state=state, expected=messages.expected_phase
        )
        ours = {messages.command_topic, messages.ask_topic, messages.phase_topic} - {""}
        if ours & {messages.state_topic, messages.phase_state_topic}:
            yield "messages", "has a state_topic that we publish to, so we would confirm ourselves. Mend it."
        if messages.state_on.lower() == messages.state_off.lower():
            yield "messages", "has the same state_on and state_off. Give each its own."
        tells_apart = CHANNEL in messages.state_topic + messages.state_field
        if self.reads_back and self.board.channels > 1 and not tells_apart:
            yield "messages", f"should have {CHANNEL} in its state_topic or its state_field."

    def _filled(self, template: str, channel: int, lease_s: float | None = None) -> str:
        return filled(template, placeholders(self.board, channel, lease_s) | self._steps.get(channel, {}))


def _field(payload: str, path: str) -> str:
    """The text at that dotted path, with JSON's true and 1 as they are spelt. With no path, the payload."""
    if not path:
        return payload
    value: Any = json_object(payload)
    for key in path.split("."):
        value = value.get(key) if isinstance(value, dict) else None
    return value if isinstance(value, str) else json.dumps(value)
