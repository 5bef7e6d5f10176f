"""Boards and plugs that misbehave, in virtual time, behind stand-ins for a port, a broker and a program.

The emulators speak the protocols. What the relays really do is kept here, and an emulator sees only as much
of it as the device would read back.
"""

import json
import math
from collections import deque
from functools import cache, partial

from paho.mqtt.client import topic_matches_sub

from chargectl.config.boards import Board
from chargectl.controller.daemon.api import mqtt, mqtt_commands
from chargectl.controller.shutoff import inputs
from chargectl.drivers.relays import link
from chargectl.drivers.relays.driver import PortError
from chargectl.drivers.relays.switches import command, plug
from chargectl.sim.emulators.program import ProgramEmulator
from chargectl.sim.emulators.registry import PLUGS, make_emulator

_TRIP_S = 0.01  # one way, on any transport
_TICK_S = 0.1


def program(name, leased=False):
    """The commands of a board whose device has that id."""
    relay = ["relay", name]
    on = [*relay, "on", "{channel}", *["{lease_s}"] * leased]
    return {"on": on, "off": [*relay, "off", "{channel}"], "read": [*relay, "read", "{channel}"]}


class Device:
    def __init__(self, time, settings):
        self._time, self.board = time, Board(**settings)
        driver = self.board.driver
        self.emulator = (PLUGS | {"command": ProgramEmulator}).get(driver, make_emulator)(self.board)
        self.emulator.switch = self._switch
        self.coils = [False] * self.board.channels
        self.commands = []  # the time, the channel and the state of each that reached it, obeyed or not
        self.moves = []  # likewise, of the coils
        self.own_moves = {}  # by channel, the time of its last move if that was no command's
        self.on_command = lambda channel, on: None
        self.on_move = lambda: None

        self.lag_s = 0.0  # by which its read-back trails
        self.read_s = 0.0  # that its program takes to read
        self.echo_s = (
            None  # a bridge repeats each command at once, and the true state follows this much later
        )
        self.only_changes = False  # it publishes nothing else, and retains that
        self.ignores_timers = self.interlocked = False
        self.comes_on_after_s = None  # each off
        self.deaf_to = 0  # commands, which it takes and does not carry out
        self.stuck = set()
        self.gone_until = -math.inf
        self._commanded, self._shown, self._comes_on_at = False, deque(), {}

    @property
    def gone(self):
        return self._time.now < self.gone_until

    def move(self, channel, on):
        """By itself."""
        if self._set(channel, on):
            self.own_moves[channel] = self._time.now

    def reboot(self):
        for channel in range(self.board.channels):
            self.move(channel, False)

    def tick(self):
        """Returns the channels whose read-back has changed."""
        now, before = self._time.now, list(self.emulator.coils)
        if not self.ignores_timers:
            self.emulator.tick(now)
        for channel, at in list(self._comes_on_at.items()):
            if at <= now:
                self.move(channel, True)
        self._show()
        return [channel for channel, on in enumerate(self.emulator.coils) if on != before[channel]]

    def take(self, deliver):
        """`deliver` gives the emulator what has arrived, and returns its answer."""
        self._commanded, count = True, len(self.commands)
        answer = deliver()
        self._commanded = False
        self.deaf_to -= self.deaf_to > 0 and len(self.commands) > count
        return answer

    def feed(self, data):
        self.tick()
        return self.take(lambda: self.emulator.feed(data, self._time.now))

    def _switch(self, channel, on):
        if not 0 <= channel < self.board.channels:
            return
        if self._commanded:
            self.commands.append((self._time.now, channel, on))
            self.on_command(channel, on)
            if self.deaf_to:
                return
        self.emulator._off_at.pop(channel, None)
        if self._set(channel, on):
            self.own_moves.pop(channel, None)
        for other in range(self.board.channels) if on and self.interlocked else ():
            if other != channel:
                self.move(other, False)
        self._show()

    def _set(self, channel, on):
        if channel in self.stuck or self.coils[channel] == on:
            return False
        now, self.coils[channel] = self._time.now, on
        self.moves.append((now, channel, on))
        self.on_move()
        self._shown.append((now + self.lag_s, channel, on))
        self._comes_on_at.pop(channel, None)
        if self.comes_on_after_s and not on:
            self._comes_on_at[channel] = now + self.comes_on_after_s
        return True

    def _show(self):
        while self._shown and self._shown[0][0] <= self._time.now:
            _, channel, self.emulator.coils[channel] = self._shown.popleft()


class Devices(dict):
    """By the id that each board first had. Every driver's transport now ends at one of them."""

    def __init__(self, time, monkeypatch, boards):
        super().__init__({settings["id"]: Device(time, settings) for settings in boards})
        self.time, self.connections, self.retained, self._in_flight = time, [], {}, []
        self.published = []  # the topic and the payload of all that we have sent to the broker
        self.broker_is_up, self.backlog_s, self.keeps_retained = True, 0.0, False
        monkeypatch.setattr(link, "open_port", self._open_port)
        for module in (plug, mqtt, mqtt_commands, inputs):
            monkeypatch.setattr(module, "Connection", partial(_Connection, self))
        monkeypatch.setattr(
            command.CommandDriver, "_wait_for", lambda driver, *call: self._run(driver, *call)
        )
        time.start(self._keep_time, "devices")

    def deliver(self, topic, payload):
        for connection in list(self.connections):
            connection.deliver(topic, payload, retained=False)

    def send(self, topic, payload):
        self.published.append((topic, payload))
        for device in self.values():
            filters = device.emulator.filters() if device.board.driver in PLUGS else ()
            if any(topic_matches_sub(each, topic) for each in filters) and not device.gone:
                self._answer(device, topic, payload)

    def publish(self, device, messages, after_s=_TRIP_S):
        if not device.gone:
            self._in_flight += [(self.time.now + after_s, message) for message in messages]
            self.retained |= dict(messages) if device.only_changes else {}

    def _answer(self, device, topic, payload):
        self._tick(device)
        count, before = len(device.commands), list(device.emulator.coils)
        answers = device.take(lambda: device.emulator.hear(topic, payload))
        if device.only_changes and device.emulator.coils == before:
            return
        for _, channel, on in device.commands[count:] if device.echo_s else ():
            ((state_topic, _),) = device.emulator.announce(channel)
            field = device.board.messages.state_field.replace("{channel}", str(channel + 1))
            word = "ON" if on else "OFF"
            self.publish(device, [(state_topic, json.dumps({field: word}) if field else word)])
        self.publish(device, answers, device.echo_s or _TRIP_S)

    def _tick(self, device):
        for channel in device.tick():
            if device.board.driver in PLUGS:
                self.publish(device, device.emulator.announce(channel), device.echo_s or _TRIP_S)

    def _keep_time(self):
        while True:
            count, now = len(self._in_flight), self.time.now
            next_at = min([now + _TICK_S, *(at for at, _ in self._in_flight)])
            self.time.wait(lambda count=count: len(self._in_flight) != count, max(next_at - now, 1e-6))
            for device in self.values():
                self._tick(device)
            due = [entry for entry in self._in_flight if entry[0] <= self.time.now]
            self._in_flight = [entry for entry in self._in_flight if entry[0] > self.time.now]
            for _, (topic, payload) in sorted(due, key=lambda entry: entry[0]):
                self.deliver(topic, payload)

    def _open_port(self, name, line, **options):
        self.time.sleep(_TRIP_S)
        units = [d for d in self.values() if d.board.port and name.endswith(d.board.port) and not d.gone]
        if not units:
            raise PortError(f"{name} does not exist", "Check the cable")
        return _Port(self.time, units)

    def _run(self, driver, arguments, output, errors):
        device = self[arguments[1]]
        self.time.sleep(_TRIP_S)
        if device.gone:
            self.time.sleep(driver.board.timeout_s)
            return None
        output.write(device.feed(" ".join(arguments[2:]).encode() + b"\n"))
        self.time.sleep(device.read_s if arguments[2] == "read" else _TRIP_S)
        return 0


class _Port:
    def __init__(self, time, units):
        self._time, self._units, self._unread = time, units, b""

    @property
    def in_waiting(self):
        return len(self._unread)

    def write(self, data):
        self._time.sleep(_TRIP_S)
        self._unread += b"".join(unit.feed(data) for unit in self._units if not unit.gone)

    def read(self, size):
        self._time.wait(lambda: self._unread, _TRIP_S)
        data, self._unread = self._unread[:size], self._unread[size:]
        return data

    def reset_output_buffer(self):
        pass

    close = reset_output_buffer


class _Connection:
    fault, address, late_s = None, "the broker", 0.0

    def __init__(self, devices, settings, filters, on_message, on_connect=None, **others):
        self._devices, self._filters, self._on_message = devices, filters, on_message
        self.connected, self._matches = self, cache(self._matches)

    @property
    def backlog_s(self):
        return self._devices.backlog_s

    def start(self):
        self._devices.connections.append(self)
        for topic, payload in self._devices.retained.items():
            self.deliver(topic, payload, retained=True)
        return self

    def is_set(self):
        return self._devices.broker_is_up and self in self._devices.connections

    def wait(self, timeout_s):
        return self._devices.time.wait(self.is_set, timeout_s)

    def fetch_retained(self, filters, then, last=""):
        for topic, payload in list(self._devices.retained.items()):
            if any(topic_matches_sub(each, topic) for each in filters):
                self._on_message(topic, payload.encode(), True)
        then()

    def publish(self, topic, payload, retain=False):
        self._devices.time.sleep(_TRIP_S)
        if retain and not payload and not self._devices.keeps_retained:
            self._devices.retained.pop(topic, None)
        self._devices.send(topic, payload)
        return True

    def deliver(self, topic, payload, retained):
        if self._devices.broker_is_up and self._matches(topic):
            self._on_message(topic, payload.encode(), retained)

    def take_secrets_of(self, other):
        pass

    def close(self, farewell=True):
        if self in self._devices.connections:
            self._devices.connections.remove(self)

    def _matches(self, topic):
        return any(topic_matches_sub(each, topic) for each in self._filters)
