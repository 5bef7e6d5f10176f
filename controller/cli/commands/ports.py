import json
from collections.abc import Iterator
from dataclasses import asdict

from chargectl.controller.cli import options
from chargectl.controller.cli.output import report
from chargectl.drivers.relays.ports import CH340_IDS, Adapter, adapters
from chargectl.drivers.relays.registry import PROTOCOLS


def command(config: options.Config = options.DEFAULT_CONFIG, as_json: options.Json = False) -> None:
    """List the serial adapters, as entries for the testbed file.

    It opens no port and reads no file, so the driver is only a guess from the USB id.

    \b
    Example:
      ctl ports
    """
    found = adapters()
    report(as_json, {"ports": [asdict(adapter) for adapter in found]}, _lines(found))


def _lines(found: list[Adapter]) -> Iterator[str]:
    if not found:
        yield "# No serial adapter is plugged in. If one is, see dmesg: brltty seizes CH340 adapters."
    for number, adapter in enumerate(found, 1):
        yield f"# {adapter.device}: {adapter.description} {adapter.usb_id}".rstrip()
        if "/by-path/" in adapter.port:
            yield "# It has no serial number of its own, so this name is that of the USB socket."
        yield from ("[[boards]]", f'id = "board{number}"')
        yield from _driver_lines(adapter)
        yield from (f"port = {json.dumps(adapter.port)}", f"channels = {adapter.channels or 8}", "")


def _driver_lines(adapter: Adapter) -> Iterator[str]:
    if adapter.driver:
        yield f'driver = "{adapter.driver}"  # a guess from the USB id'
        return
    if adapter.usb_id in CH340_IDS:
        yield "# A CH340 is in RS-485 adapters, LCUS boards and Arduinos alike. Look at what is plugged in."
    first, *others = PROTOCOLS
    yield f'driver = "{first}"  # or {", ".join(others)}'
