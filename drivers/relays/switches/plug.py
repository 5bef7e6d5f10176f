"""What all smart plugs share: a connection to the broker, and waiting for a state that is not retained."""

import json
import string
import threading
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import urlsplit

from paho.mqtt.client import topic_matches_sub

from chargectl.config.boards import Board
from chargectl.config.errors import InputError
from chargectl.config.schema import Mqtt
from chargectl.drivers import clock
from chargectl.drivers.mqtt import Connection
from chargectl.drivers.relays.driver import BoardError, Coils, Driver, Flaws, PortError, UnsafeSetting

_CONNECT_S = 4.0
_STEP_S = 0.01
_PADDING = string.whitespace + "\0"  # Home-made firmware may send the NUL that ends its string.
_OVERTAKEN_S = 0.3  # A state from before our command may be on its way, so the new one is awaited this long.
_TRIAL_PULSE_S = 2.0  # This is in whole seconds, and long compared with the delays of Wi-Fi.


class Plug(Driver):
    """Commands go out at QoS 0 and are never retained, so no broker keeps an "on" for a plug that is away."""

    advice = "Check that the plug has power and is on this broker, its topic, and the broker's ACL"

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        self.written: Coils = {}
        self._heard: Coils = {}  # what each channel has reported since it was last commanded or asked
        self._contradicted: set[int] = set()  # the channels that reported the opposite of what we wrote
        self._examined = False
        self._unswept: set[int] = set()  # the channels that the present sweep has yet to switch off
        self._kept_commands: set[str] = set()  # the topics on which the broker has retained one
        self._complaint: BoardError | None = None
        self._news = threading.Condition()
        self._connection: Connection | None = None
        self._connections, self._redialling = 0, False

    @abstractmethod
    def filters(self) -> list[str]:
        """The topics on which the plug answers."""

    @abstractmethod
    def command_filters(self) -> list[str]:
        """The topics on which it can be switched."""

    def may_switch_on(self, topic: str, payload: str) -> bool:
        return payload.lower() not in ("off", "0")

    @abstractmethod
    def send(self, channel: int, on: bool, lease_s: float | None) -> None: ...

    @abstractmethod
    def ask(self, channel: int) -> None:
        """Have the plug publish its state, and leave its timer alone."""

    @abstractmethod
    def states_in(self, topic: str, payload: str) -> Coils:
        """Runs on the network's thread. It raises BoardError if the plug complains."""

    def check_settings(self) -> None:
        """Raises UnsafeSetting if the plug says that it is set up to switch on by itself."""

    def examine(self) -> None:
        """Called before the first read after a sweep."""
        self.check_settings()

    def hear_retained(self, topic: str, payload: str) -> None:
        """Called for a retained message, which proves nothing about the plug as it is now."""

    def resynchronise(self) -> None:
        self._examined, self._unswept = False, set(range(self.board.channels))

    def switch(self, channel: int, on: bool) -> None:
        self._command(channel, on, None)
        if channel in self._unswept:
            self._unswept.remove(channel)
            if not self._unswept:
                self._clear_retained_commands()

    def pulse(self, channel: int, seconds: float) -> None:
        self._command(channel, True, seconds)

    def trial_pulse_s(self) -> float:
        return _TRIAL_PULSE_S

    @property
    def reads_back(self) -> bool:
        return True

    def read(self) -> Iterator[Coils]:
        if not self._examined:
            self.examine()
            self._examined = True
        for channel in range(self.board.channels):
            self.refresh(channel)
            yield {channel: self.state(channel)}

    def refresh(self, channel: int) -> None:
        self._forget(channel)
        self.ask(channel)

    def publish(self, topic: str, payload: str, retain: bool = False) -> None:
        self.connect()
        if not (self._connection and self._connection.publish(topic, payload, retain)):
            raise BoardError("the connection to the broker was lost", "Check the broker")

    def answers(self, condition: Callable[[], bool], patience_s: float) -> bool:
        """Whether the plug's messages make the condition true in that time."""
        with self._news:
            answered = self._news.wait_for(lambda: self._complaint or condition(), patience_s)
            complaint, self._complaint = self._complaint, None
        if complaint:
            raise complaint
        return bool(answered)

    def wait_for(self, condition: Callable[[], bool]) -> None:
        if not self.answers(condition, self.board.timeout_s):
            self.close()  # the connection may be dead, and a new one also sheds late answers
            self._redialling = True
            raise BoardError(f"no answer on {self.filters()[0]} within {self.board.timeout_s:g} s")

    def state(self, channel: int) -> bool:
        self.wait_for(lambda: self.has_heard(channel))
        self.await_written_state(channel)
        return self.worst_of(channel, self._heard[channel])

    def has_heard(self, channel: int) -> bool:
        return channel in self._heard

    def worst_of(self, channel: int, latest: bool) -> bool:
        """`latest`, unless a message has contradicted our command since the last read: then that state."""
        with self._news:
            contradicted = channel in self._contradicted
            self._contradicted.discard(channel)
        return not self.written[channel] if contradicted else latest

    def await_written_state(self, channel: int) -> None:
        patience_s = min(_OVERTAKEN_S, self.board.timeout_s)
        self.answers(lambda: self._heard.get(channel) == self.written.get(channel), patience_s)

    def connect(self) -> int:
        if not (self._connection and self._connection.connected.is_set()):
            redialled, self._redialling = self._redialling, False
            self.close()
            self._dial()
            self._connections += not redialled
        return self._connections

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            connection.close()

    def flaws(self) -> Flaws:
        if self.board.broker and urlsplit(self.board.broker.url).password is not None:
            yield "broker", "its url holds a password. Move it to password_file or password_env."

    def _dial(self) -> None:
        if self.board.broker is None:  # a guess could reach another lab's plug of the same name
            raise PortError("its broker is not known", "Check [mqtt] url")
        try:
            connection = Connection(
                Mqtt(**self.board.broker.model_dump()), self.filters(), self._hear
            ).start()
        except InputError as error:
            raise PortError("the broker cannot be used", str(error).rstrip(".")) from None
        end = clock.now() + _CONNECT_S
        while not connection.connected.wait(_STEP_S):
            if connection.fault or clock.now() > end:
                connection.close()
                fault = connection.fault or f"broker {connection.address}: no answer. Check that it runs"
                raise PortError(fault, "Until it is back, only the plug's own timer can switch off")
        self._connection = connection

    def _command(self, channel: int, on: bool, lease_s: float | None) -> None:
        # The settings are checked before every on, since somebody may have changed them.
        if on and self.board.status != "silent":
            self.check_settings()
        with self._news:
            self._heard.pop(channel, None)
            self._contradicted.discard(channel)
            self.written[channel] = on
        self.send(channel, on, lease_s)

    def _clear_retained_commands(self) -> None:
        """A plug obeys a retained command at each reconnection, which would undo our off."""
        if not (topics := self._retained_commands()):
            return
        for topic in topics:
            self.publish(topic, "", retain=True)
        self._retained_commands()  # This still hears the last copies of what was there.
        for topic in self._retained_commands():
            raise UnsafeSetting(
                f"the broker keeps a command on {topic}, which the plug obeys whenever it reconnects",
                f"Clear it with: mosquitto_pub -r -n -t {topic}",
            )

    def _retained_commands(self) -> list[str]:
        filters, fetched, self._kept_commands = self.command_filters(), threading.Event(), set()
        if self._connection:
            self._connection.fetch_retained(filters, fetched.set, last=filters[-1])
        if not fetched.wait(self.board.timeout_s):
            text = f"the broker does not say whether it keeps a command on {filters[0]}"
            raise BoardError(text, "Check the broker, and that its ACL lets us read that topic")
        with self._news:
            return sorted(self._kept_commands)

    def _forget(self, channel: int) -> None:
        with self._news:
            self._heard.pop(channel, None)

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        text = payload.decode(errors="replace").strip(_PADDING)
        with self._news:
            try:
                if not any(topic_matches_sub(each, topic) for each in self.filters()):
                    if retained and text and self.may_switch_on(topic, text):
                        self._kept_commands.add(topic)
                elif retained:
                    self.hear_retained(topic, text)
                else:
                    states = self.states_in(topic, text)
                    self._heard |= states
                    self._contradicted.update(n for n, on in states.items() if on != self.written.get(n, on))
            except BoardError as error:
                self._complaint = error
            self._news.notify_all()


class NamedPlug(Plug):
    """A plug of a known make, for which its name on the broker is all that we need."""

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        self.topic = board.topic or ""

    def flaws(self) -> Flaws:
        yield from super().flaws()
        if not is_topic(self.topic):
            yield "topic", "should be the plug's name in its own MQTT settings, with no + or #."


def is_topic(text: str) -> bool:
    return bool(text) and text.isprintable() and not set(text) & set("+#")


def json_object(payload: str) -> dict[str, Any]:
    """The payload as a JSON object, or an empty one if it is anything else."""
    try:
        value = json.loads(payload)
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}
