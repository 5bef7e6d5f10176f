"""A plug or a strip with Tasmota's firmware. Its PulseTime is the lease."""

import re

from chargectl.config.boards import Board
from chargectl.drivers.relays.driver import BoardError, Coils, Flaws, UnsafeSetting
from chargectl.drivers.relays.switches.plug import NamedPlug, json_object

_STATES = {"ON": True, "OFF": False}
_SWITCHING_ON = {  # by PowerOnState
    "1": "switches it on after a power cut",
    "2": "toggles it after a power cut",
    "3": "switches it on after a power cut if it was on before",
    "4": "keeps it always on",
    "5": "makes its timer switch it on after each off",
}
_AS_IT_WAS, _INVERTED_TIMER = "3", "5"
_MOST_TIMERS = 8  # in older firmware, further relays share these
# PulseTime is in tenths of a second up to this, and in seconds plus _OFFSET above it.
_LONGEST_IN_TENTHS = 111
_OFFSET = 100


class Tasmota(NamedPlug):
    has_timer = True

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        self._timer_set = False
        self._power_on_state: str | None = None

    def filters(self) -> list[str]:
        return [self._topic("stat", "+")]

    def command_filters(self) -> list[str]:
        return [self._topic("cmnd", "+")]  # Its commands may be written in either case.

    def may_switch_on(self, topic: str, payload: str) -> bool:
        switches = re.fullmatch(r"(power|backlog)\d*", topic.rpartition("/")[2].lower())
        return bool(switches) and super().may_switch_on(topic, payload)

    def check_settings(self) -> None:
        self._power_on_state = None
        self.publish(self._topic("cmnd", "PowerOnState"), "")
        self.wait_for(lambda: self._power_on_state is not None)
        setting = self._power_on_state or ""
        if setting == _INVERTED_TIMER:  # an earlier lease has left a timer set, which would undo every off
            for channel in range(self.board.channels):
                self.publish(self._topic("cmnd", f"PulseTime{channel + 1}"), "0")
        is_timed = setting == _AS_IT_WAS and self.board.lease_s  # PulseTime runs after a power cut too
        if (effect := _SWITCHING_ON.get(setting)) and not is_timed:
            text = f"it is set to PowerOnState {setting}, which {effect}"
            raise UnsafeSetting(text, "Enter PowerOnState 0 in its console")

    def send(self, channel: int, on: bool, lease_s: float | None) -> None:
        if on:  # The timer is set for every on, since the plug may have an older setting or have been reset.
            self._timer_set = False
            self.publish(self._topic("cmnd", f"PulseTime{channel + 1}"), str(_pulse_time(lease_s or 0)))
            if self.board.status != "silent":
                self.wait_for(lambda: self._timer_set)
        self.publish(self._topic("cmnd", f"POWER{channel + 1}"), "ON" if on else "OFF")

    def ask(self, channel: int) -> None:
        """Asks with STATE. In older firmware, an empty POWER cancels the timer and leaves the relay on."""
        self.publish(self._topic("cmnd", "STATE"), "")

    def states_in(self, topic: str, payload: str) -> Coils:
        result = json_object(payload) or {topic.rpartition("/")[2]: payload}
        self._timer_set |= any(key.startswith("PulseTime") for key in result)
        if "PowerOnState" in result or result.get("Command") == "Unknown":  # some builds lack the setting
            self._power_on_state = str(result.get("PowerOnState"))
        keys = {"POWER": 0} | {f"POWER{channel + 1}": channel for channel in range(self.board.channels)}
        words = {channel: str(result[key]).upper() for key, channel in keys.items() if key in result}
        if odd := set(words.values()) - set(_STATES):
            raise BoardError(f"it calls its state {odd.pop()[:20]!r}", "Set StateText1 OFF and StateText2 ON")
        if "Uptime" in result and len(words) < self.board.channels:
            raise BoardError(f"it shows only {len(words)} of its relays", "Check `channels`")
        return {channel: _STATES[word] for channel, word in words.items()}

    def flaws(self) -> Flaws:
        yield from super().flaws()
        if self.board.lease_s and self.board.channels > _MOST_TIMERS:
            yield "channels", f"Tasmota is sure to have only {_MOST_TIMERS} timers. Set lease_s = 0."

    def _topic(self, prefix: str, command: str) -> str:
        full_topic = self.topic if "%prefix%" in self.topic else f"%prefix%/{self.topic}"
        return f"{full_topic.replace('%prefix%', prefix).rstrip('/')}/{command}"


def _pulse_time(seconds: float) -> int:
    """The PulseTime setting, rounded down so that the plug never outlasts the lease."""
    tenths = int(round(seconds * 10, 6))
    return tenths if tenths <= _LONGEST_IN_TENTHS else int(seconds) + _OFFSET
