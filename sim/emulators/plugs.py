"""Smart plugs on a broker: Tasmota, both generations of Shelly, and one that follows a free mapping."""

import json
import re
from abc import ABC, abstractmethod
from typing import Any

from chargectl.config.boards import Board
from chargectl.config.switches import CHANNEL, DEGREES, LEASE, STEP, Messages
from chargectl.sim.emulators.emulator import EmulatedBoard

MqttMessage = tuple[str, str]  # the topic and the payload


class PlugEmulator(EmulatedBoard, ABC):
    @abstractmethod
    def filters(self) -> list[str]: ...

    @abstractmethod
    def hear(self, topic: str, payload: str) -> list[MqttMessage]:
        """Carry out a command. Returns the answers."""

    def announce(self, channel: int) -> list[MqttMessage]:
        """What it publishes unasked when that relay has moved."""
        return []


class TasmotaEmulator(PlugEmulator):
    """Like firmware of 2020, it lets a POWER with no payload cancel a running timer."""

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        self.pulse_times = [0] * self.channels

    def filters(self) -> list[str]:
        return [f"cmnd/{self.board.topic}/#"]

    def hear(self, topic: str, payload: str) -> list[MqttMessage]:
        command = re.fullmatch(r"(power|pulsetime|state|poweronstate)(\d?)", topic.rpartition("/")[2].lower())
        if not command or not 0 <= (channel := int(command[2] or 1) - 1) < self.channels:
            return self._result({"Command": "Unknown"})
        if command[1] == "state":
            return self._result({"Uptime": "0T00:10:00", **dict(map(self._power, range(self.channels)))})
        if command[1] == "poweronstate":
            return self._result({"PowerOnState": 0})
        if command[1] == "pulsetime":
            self.pulse_times[channel] = int(payload) if payload.isdecimal() else self.pulse_times[channel]
            return self._result({f"PulseTime{channel + 1}": {"Set": self.pulse_times[channel]}})
        if payload.upper() in ("ON", "1"):
            ticks = self.pulse_times[channel]
            self.switch_on_for(channel, ticks / 10 if ticks < 112 else ticks - 100)
        else:
            self.switch(channel, self.coils[channel] and not payload)
        return self.announce(channel)

    def announce(self, channel: int) -> list[MqttMessage]:
        key, word = self._power(channel)
        return [*self._result({key: word}), (f"stat/{self.board.topic}/{key}", word)]

    def _power(self, channel: int) -> tuple[str, str]:
        key = "POWER" if self.channels == 1 else f"POWER{channel + 1}"
        return key, "ON" if self.coils[channel] else "OFF"

    def _result(self, result: dict[str, Any]) -> list[MqttMessage]:
        return [(f"stat/{self.board.topic}/RESULT", json.dumps(result))]


class ShellyGen1Emulator(PlugEmulator):
    """Its "Auto off" is set to the board's `lease_s`."""

    def filters(self) -> list[str]:
        return [f"shellies/{self.board.topic}/command", f"shellies/{self.board.topic}/relay/+/command"]

    def hear(self, topic: str, payload: str) -> list[MqttMessage]:
        relay = re.search(r"/relay/(\d+)/command$", topic)
        if not relay and payload == "update":
            return [message for channel in range(self.channels) for message in self.announce(channel)]
        if relay and payload == "on":
            self.switch_on_for(int(relay[1]), self.board.lease_s)
        elif relay and payload == "off":
            self.switch(int(relay[1]), False)
        return []

    def announce(self, channel: int) -> list[MqttMessage]:
        return [(f"shellies/{self.board.topic}/relay/{channel}", "on" if self.coils[channel] else "off")]


class ShellyGen2Emulator(PlugEmulator):
    def filters(self) -> list[str]:
        return [f"{self.board.topic}/rpc"]

    def hear(self, topic: str, payload: str) -> list[MqttMessage]:
        if not payload:
            return []
        request = json.loads(payload)
        parameters = request["params"]
        reply = {"id": request["id"], "src": self.board.topic, "dst": request["src"]}
        if (channel := parameters["id"]) >= self.channels:
            reply["error"] = {"code": -105, "message": f"Argument 'id', value {channel} not found!"}
        elif request["method"] == "Switch.GetConfig":
            reply["result"] = {"id": channel, "initial_state": "off", "auto_on": False}
        elif request["method"] == "Switch.GetStatus":
            reply["result"] = {"id": channel, "source": "MQTT", "output": self.coils[channel]}
        else:
            reply["result"] = {"was_on": self.coils[channel]}
            if parameters["on"]:
                self.switch_on_for(channel, parameters.get("toggle_after"))
            else:
                self.switch(channel, False)
        return [(f"{request['src']}/rpc", json.dumps(reply))]


class MappedEmulator(PlugEmulator):
    """It answers every command with its state."""

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        self._messages = board.messages or Messages()
        self._names = board.channel_names or [str(number + 1) for number in range(self.channels)]

    def filters(self) -> list[str]:
        messages = self._messages
        topics = filter(None, (messages.command_topic, messages.ask_topic, messages.phase_topic))
        return sorted({topic.replace(CHANNEL, name) for topic in topics for name in self._names})

    def hear(self, topic: str, payload: str) -> list[MqttMessage]:
        messages, heard = self._messages, f"{topic} {payload}"
        answers = []
        for channel, name in enumerate(self._names):
            if told := _numbers_in(heard, f"{messages.phase_topic} {messages.phase}".replace(CHANNEL, name)):
                self.phases[channel] = told
                answers += self._phase_state(channel)
                continue
            told = _numbers_in(heard, f"{messages.command_topic} {messages.on}".replace(CHANNEL, name))
            if told is not None:
                if told.keys() & {STEP, DEGREES}:
                    self.phases[channel] = told
                self.switch_on_for(channel, float(told[LEASE]) if LEASE in told else self.board.lease_s)
            elif heard == f"{messages.command_topic} {messages.off}".replace(CHANNEL, name):
                self.switch(channel, False)
            elif heard != f"{messages.ask_topic} {messages.ask}".replace(CHANNEL, name):
                continue
            answers += self.announce(channel)
        return answers

    def announce(self, channel: int) -> list[MqttMessage]:
        messages = self._messages
        state = messages.state_on if self.coils[channel] else messages.state_off
        return self._told(channel, messages.state_topic, messages.state_field, state)

    def _phase_state(self, channel: int) -> list[MqttMessage]:
        messages, state = self._messages, self._messages.expected_phase
        for placeholder, number in self.phases[channel].items():
            state = state.replace(placeholder, number)
        return self._told(channel, messages.phase_state_topic, messages.phase_state_field, state)

    def _told(self, channel: int, topic: str, field: str, state: Any) -> list[MqttMessage]:
        name = self._names[channel]
        for key in reversed(field.split(".")) if field else ():
            state = {key.replace(CHANNEL, name): state}
        payload = state if isinstance(state, str) else json.dumps(state)
        return [(topic.replace(CHANNEL, name), payload)] if topic else []


def _numbers_in(text: str, template: str) -> dict[str, str] | None:
    """What stands for each placeholder, or None if the text is not of that form."""
    parts = re.split(f"({'|'.join(map(re.escape, (LEASE, STEP, DEGREES)))})", template)
    found = re.fullmatch("([0-9.]+)".join(map(re.escape, parts[::2])), text)
    return dict(zip(parts[1::2], found.groups(), strict=True)) if found else None
