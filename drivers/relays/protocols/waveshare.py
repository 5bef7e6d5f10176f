"""Waveshare's Modbus RTU Relay: Modbus, and a timer for each relay."""

from chargectl.drivers.relays.protocol import Request
from chargectl.drivers.relays.protocols.modbus import Modbus

_FLASH_ON = 0x0200
_TICK_S = 0.1


class Waveshare(Modbus):
    most_channels = 32

    def pulse(self, channel: int, seconds: float) -> Request:
        return self.write_coil(_FLASH_ON + channel, round(seconds / _TICK_S), {channel: True})
