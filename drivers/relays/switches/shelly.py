"""Shelly's plugs and relays, whose two generations have nothing in common on MQTT."""

import json
import secrets
from typing import Any

from chargectl.config.boards import Board
from chargectl.drivers.relays.driver import BoardError, Coils, UnsafeSetting
from chargectl.drivers.relays.switches.plug import NamedPlug, json_object

_GEN1_STATES = {"on": True, "off": False, "overpower": False}
_NO_SUCH_METHOD = 404


class ShellyGen1(NamedPlug):
    """No message can start its timer. `lease_s` says that "Auto off" is set on the plug itself."""

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        self._root = f"shellies/{self.topic.removeprefix('shellies/')}"

    @property
    def has_timer(self) -> bool:
        return bool(self.board.lease_s)

    def trial_pulse_s(self) -> float:
        return self.board.lease_s or 0.0

    def filters(self) -> list[str]:
        return [f"{self._root}/relay/{channel}" for channel in range(self.board.channels)]

    def command_filters(self) -> list[str]:
        return [f"{topic}/command" for topic in self.filters()]

    def send(self, channel: int, on: bool, lease_s: float | None) -> None:
        self.publish(f"{self._root}/relay/{channel}/command", "on" if on else "off")

    def ask(self, channel: int) -> None:
        self.publish(f"{self._root}/command", "update")

    def states_in(self, topic: str, payload: str) -> Coils:
        return {self.filters().index(topic): _GEN1_STATES[payload]} if payload in _GEN1_STATES else {}


class ShellyGen2(NamedPlug):
    """JSON-RPC, which later generations speak too. A reply goes to `<src>/rpc`, with the request's id."""

    has_timer = True

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        self._source = f"{self.topic}/chargectl-{secrets.token_hex(4)}"  # one ACL entry covers both ways
        self._id = 0
        self._asked: dict[int, int] = {}  # the channel, by the id of the open question about its state
        self._configs: dict[int, dict[str, Any] | None] = {}  # the answers, by the id of each question

    def filters(self) -> list[str]:
        return [f"{self._source}/rpc"]

    def command_filters(self) -> list[str]:
        return [f"{self.topic}/rpc", f"{self.topic}/command/+"]

    def check_settings(self) -> None:
        self._configs = dict.fromkeys(range(self._id + 1, self._id + 1 + self.board.channels))
        for channel in range(self.board.channels):
            self._call("Switch.GetConfig", {"id": channel})
        self.wait_for(lambda: None not in self._configs.values())
        for channel, config in enumerate(self._configs.values(), 1):
            if config and config.get("auto_on"):
                text = f"channel {channel} has auto_on set, so it comes on again after each off"
                raise UnsafeSetting(text, 'Disable "Auto on" among its timers')
            if config and (state := config.get("initial_state", "off")) != "off":
                text = f'channel {channel} has initial_state "{state}", so it can be on after a power cut'
                raise UnsafeSetting(text, "Set its action on power on to off")

    def send(self, channel: int, on: bool, lease_s: float | None) -> None:
        self._call("Switch.Set", {"id": channel, "on": on, **({"toggle_after": lease_s} if lease_s else {})})

    def ask(self, channel: int) -> None:
        self._asked = {self._id + 1: channel}
        self._call("Switch.GetStatus", {"id": channel})

    def states_in(self, topic: str, payload: str) -> Coils:
        match json_object(payload):
            case {"id": int(number), "result": dict(config)} if number in self._configs:
                self._configs[number] = config
            case {"id": int(number), "error": {"code": code}} if (
                number in self._configs and code == _NO_SUCH_METHOD
            ):
                self._configs[number] = {}
            case {"id": int(number), "result": {"output": False, "timer_started_at": int() | float()}} if (
                number in self._asked
            ):
                text = (
                    f"channel {self._asked[number] + 1} is off, with a timer running that will switch it on"
                )
                raise UnsafeSetting(text, 'Disable "Auto on" among its timers')
            case {"error": error}:
                raise BoardError(f"it refuses us ({json.dumps(error)[:120]})", "Check `channels`")
            case {"id": int(number), "result": {"output": bool(on)}} if number in self._asked:
                return {self._asked[number]: on}
        return {}

    def _call(self, method: str, parameters: dict[str, float]) -> None:
        self._id += 1
        request = {"id": self._id, "src": self._source, "method": method, "params": parameters}
        self.publish(f"{self.topic}/rpc", json.dumps(request))
