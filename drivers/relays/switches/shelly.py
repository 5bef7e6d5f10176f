"""Shelly's plugs and relays, whose two generations have nothing in common on MQTT."""

import json
import secrets

from chargectl.config.boards import Board
from chargectl.drivers.relays.driver import BoardError, Coils
from chargectl.drivers.relays.switches.plug import Preset, json_object

_GEN1_STATES = {"on": True, "off": False, "overpower": False}


class Gen1(Preset):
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

    def send(self, channel: int, on: bool, lease_s: float | None) -> None:
        self.publish(f"{self._root}/relay/{channel}/command", "on" if on else "off")

    def ask(self, channel: int) -> None:
        self.publish(f"{self._root}/command", "update")

    def states_in(self, topic: str, payload: str) -> Coils:
        return {self.filters().index(topic): _GEN1_STATES[payload]} if payload in _GEN1_STATES else {}


class Gen2(Preset):
    """JSON-RPC, which later generations speak too. A reply goes to `<src>/rpc`, with the request's id."""

    has_timer = True

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        self._source = f"{self.topic}/chargectl-{secrets.token_hex(4)}"  # one ACL entry covers both ways
        self._id = 0
        self._asked: dict[int, int] = {}  # the channel, by the id of the open question

    def filters(self) -> list[str]:
        return [f"{self._source}/rpc"]

    def send(self, channel: int, on: bool, lease_s: float | None) -> None:
        self._call("Switch.Set", {"id": channel, "on": on, **({"toggle_after": lease_s} if lease_s else {})})

    def ask(self, channel: int) -> None:
        self._asked = {self._id + 1: channel}
        self._call("Switch.GetStatus", {"id": channel})

    def states_in(self, topic: str, payload: str) -> Coils:
        match json_object(payload):
            case {"error": error}:
                raise BoardError(f"it refuses us ({json.dumps(error)[:120]})", "Check `channels`")
            case {"id": int(number), "result": {"output": bool(on)}} if number in self._asked:
                return {self._asked[number]: on}
        return {}

    def _call(self, method: str, parameters: dict[str, float]) -> None:
        self._id += 1
        request = {"id": self._id, "src": self._source, "method": method, "params": parameters}
        self.publish(f"{self.topic}/rpc", json.dumps(request))
