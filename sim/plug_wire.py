"""An emulated plug on a broker."""

import queue
import time
from contextlib import suppress

from chargectl.config.errors import InputError
from chargectl.config.schema import Mqtt
from chargectl.config.switches import Broker
from chargectl.drivers.mqtt import Connection
from chargectl.sim.emulators.plugs import MqttMessage, PlugEmulator
from chargectl.sim.wire import TICK_S, Carrier

_CONNECT_S = 20.0


class PlugWire(Carrier[PlugEmulator]):
    def __init__(self, emulator: PlugEmulator, broker: Broker) -> None:
        super().__init__([emulator])
        self._plug, self._settings = emulator, Mqtt(**broker.model_dump())
        self._inbox = queue.SimpleQueue[MqttMessage]()

    def plug(self) -> None:
        connection = Connection(self._settings, self._plug.filters(), self._receive).start()
        if not connection.connected.wait(_CONNECT_S):
            connection.close()
            raise InputError(connection.fault or f"broker {connection.address}: no answer. Check its URL")
        self._start(lambda: self._serve(connection))

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        self._keep(topic.encode() + b" " + payload + b"\n")
        if not self.silent:
            self._inbox.put((topic, payload.decode(errors="replace")))

    def _serve(self, connection: Connection) -> None:
        while self._thread:
            for topic, payload in self._step():
                connection.publish(topic, self._rng.randbytes(8).hex() if self.garbled else payload)
        connection.close()

    def _step(self) -> list[MqttMessage]:
        command, before = None, list(self._plug.coils)
        with suppress(queue.Empty):
            command = self._inbox.get(timeout=TICK_S)
        self._plug.tick(time.monotonic())
        answers = self._plug.hear(*command) if command else []
        self._tell_changes()
        moved = [channel for channel, on in enumerate(self._plug.coils) if on != before[channel]]
        news = [each for channel in moved for each in self._plug.announce(channel) if each not in answers]
        return [] if self.silent else answers + news
