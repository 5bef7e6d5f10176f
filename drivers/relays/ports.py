"""The serial adapters on this machine, from the system's own records. No port is opened."""

import os
from dataclasses import dataclass
from pathlib import Path

LINKS = Path("/dev/serial")

_DRIVERS = {"2a19": "numato", "04d8:ffee": "devantech"}
# LCUS boards have this chip, but so do most RS-485 adapters and many Arduinos.
CH340_IDS = ("1a86:7523", "1a86:5523")
_NUMATO_CHANNELS = dict(zip("01234567abcd", (2, 4, 8, 16, 32, 1, 2, 4, 1, 2, 4, 8), strict=True))


@dataclass(frozen=True)
class Adapter:
    device: str
    port: str  # the most stable name
    description: str
    usb_id: str
    serial_number: str
    driver: str | None  # a guess from the USB id
    channels: int | None


def adapters() -> list[Adapter]:
    from serial.tools.list_ports import comports

    found = [port for port in sorted(comports()) if port.vid is not None or port.hwid != "n/a"]
    result = []
    for port in found:
        usb_id = "" if port.vid is None else f"{port.vid:04x}:{port.pid:04x}"
        # An adapter with no serial number shares its by-id name with any twin that is plugged in later.
        twins = sum(
            (p.vid, p.pid, p.serial_number) == (port.vid, port.pid, port.serial_number) for p in found
        )
        kinds = ("by-id", "by-path") if port.serial_number and twins == 1 else ("by-path",)
        names = [str(link) for kind in kinds for link in sorted((LINKS / kind).glob("*"))]
        stable = next((name for name in names if os.path.realpath(name) == port.device), port.device)
        driver = _DRIVERS.get(usb_id) or _DRIVERS.get(usb_id[:4])
        channels = _NUMATO_CHANNELS.get(usb_id.removeprefix("2a19:0c0"))
        result.append(
            Adapter(port.device, stable, port.description, usb_id, port.serial_number or "", driver, channels)
        )
    return result


def lookalikes(port: str) -> list[str]:
    """The devices that a by-id name could stand for."""
    if Path(port).parent != LINKS / "by-id":
        return []
    found, device = adapters(), os.path.realpath(port)
    mine = [(adapter.usb_id, adapter.serial_number) for adapter in found if adapter.device == device]
    # The ports of one multi-port adapter share a serial number, and each has a by-id name of its own.
    named = {os.path.realpath(link) for link in Path(port).parent.glob("*")} - {device}
    return [a.device for a in found if (a.usb_id, a.serial_number) in mine and a.device not in named]
