"""Any other plug on MQTT, by the topics and payloads that the testbed file spells out."""

import json
from typing import Any

from chargectl.config.boards import Board
from chargectl.config.switches import CHANNEL, LEASE, Messages
from chargectl.drivers.relays.driver import Coils, Flaws
from chargectl.drivers.relays.switches.plug import Plug, is_topic, json_object
from chargectl.drivers.relays.switches.templates import filled, placeholders, template_flaws


class Mapped(Plug):
    """With no {lease_s} in its on, `lease_s` says that a timer is set on the plug itself."""

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        self._messages = board.messages or Messages()

    @property
    def has_timer(self) -> bool:
        return bool(self.board.lease_s)

    def trial_pulse_s(self) -> float:
        return super().trial_pulse_s() if LEASE in self._messages.on else self.board.lease_s or 0.0

    @property
    def reads_back(self) -> bool:
        return bool(self._messages.state_topic)

    def filters(self) -> list[str]:
        channels = range(self.board.channels) if self.reads_back else ()
        return list(dict.fromkeys(self._filled(self._messages.state_topic, each) for each in channels))

    def send(self, channel: int, on: bool, lease_s: float | None) -> None:
        payload = self._messages.on if on else self._messages.off
        self.publish(
            self._filled(self._messages.command_topic, channel), self._filled(payload, channel, lease_s)
        )

    def ask(self, channel: int) -> None:
        messages = self._messages
        if messages.ask_topic:
            self.publish(self._filled(messages.ask_topic, channel), self._filled(messages.ask, channel))
        else:
            self.send(channel, False, None)

    def refresh(self, channel: int) -> None:
        """With nothing to ask, an off is repeated for its answer. A repeated on would extend the lease."""
        if self._messages.ask_topic or not self.written.get(channel):
            super().refresh(channel)

    def states_in(self, topic: str, payload: str) -> Coils:
        messages, coils = self._messages, Coils()
        states = {messages.state_on.lower(): True, messages.state_off.lower(): False}
        for channel in range(self.board.channels):
            if topic == self._filled(messages.state_topic, channel):
                word = _field(payload, self._filled(messages.state_field, channel)).lower()
                if word in states:
                    coils[channel] = states[word]
        return coils

    def flaws(self) -> Flaws:
        yield from super().flaws()
        messages = self._messages
        topics = [messages.command_topic, *filter(None, (messages.state_topic, messages.ask_topic))]
        if not all(is_topic(topic) for topic in (*topics, *(self.board.channel_names or ()))):
            yield "messages", "needs a command_topic, and no topic or channel's name may hold + or #."
            return
        on, off = (f"{messages.command_topic} {payload}" for payload in (messages.on, messages.off))
        yield from template_flaws(self.board, "messages", on=on, off=off)
        if messages.state_topic in (messages.command_topic, messages.ask_topic or None):
            yield "messages", "has a state_topic that we publish to, so we would confirm ourselves. Mend it."
        if messages.state_on.lower() == messages.state_off.lower():
            yield "messages", "has the same state_on and state_off. Give each its own."
        tells_apart = CHANNEL in messages.state_topic + messages.state_field
        if self.reads_back and self.board.channels > 1 and not tells_apart:
            yield "messages", f"should have {CHANNEL} in its state_topic or its state_field."

    def _filled(self, template: str, channel: int, lease_s: float | None = None) -> str:
        return filled(template, placeholders(self.board, channel, lease_s))


def _field(payload: str, path: str) -> str:
    """The text at that dotted path, with JSON's true and 1 as they are spelt. No path is all of it."""
    if not path:
        return payload
    value: Any = json_object(payload)
    for key in path.split("."):
        value = value.get(key) if isinstance(value, dict) else None
    return value if isinstance(value, str) else json.dumps(value)
