import json
import threading
from typing import Annotated

import typer

from chargectl.config.errors import InputError
from chargectl.config.telemetry import NEEDS_CONSUMPTION
from chargectl.controller.cli import options
from chargectl.controller.cli.loading import load_testbed
from chargectl.controller.cli.output import say, warn
from chargectl.controller.daemon.signals import on_signals
from chargectl.controller.report.words import some
from chargectl.drivers.mqtt import Connection
from chargectl.drivers.telemetry import powercast
from chargectl.drivers.telemetry.sources import energy_topic

_MOST_OFFSET_DB = 60  # a factor of a million; anything more is a typing error
_CONNECT_S = 2.0  # so that the first packets are not lost; after that it starts without the broker


def command(
    port: Annotated[str, typer.Argument(metavar="PORT", help="The access point's serial port.")],
    value: Annotated[
        powercast.Value,
        typer.Option(help="One completed charge for each packet, its RSSI, or the Extrnl input."),
    ] = "charge",
    offset_db: Annotated[
        float, typer.Option(metavar="DB", help="Added to RSSI; a P2110B may read 3.5 high.")
    ] = 0.0,
    baud: Annotated[int, typer.Option(min=300, metavar="N")] = powercast.BAUD,
    config: options.Config = options.DEFAULT_CONFIG,
) -> None:
    """Publish the packets of a Powercast P2110-EVAL access point to MQTT.

    A node is the sensor whose `device`, or else whose id, is its number.

    \b
    Example:
      ctl bridge /dev/ttyUSB1
    """
    if not abs(offset_db) <= _MOST_OFFSET_DB:
        raise InputError(
            f"--offset-db should be from -{_MOST_OFFSET_DB} to {_MOST_OFFSET_DB}, not {offset_db:g}."
        )
    testbed, ending = load_testbed(config), threading.Event()
    on_the_kit = [sensor for sensor in testbed.sensors if sensor.device_name.isdecimal()] or testbed.sensors
    if value == "power" and (unknown := [sensor.id for sensor in on_the_kit if not sensor.consumption_uw]):
        raise InputError(f"--value power: for {some(unknown)}, {NEEDS_CONSUMPTION}.")
    if value == "charge" and not all(map(testbed.wakes, on_the_kit)):
        warn('a node that speaks only when full must be woken. Give it a low_v, or the preset "p2110b".')
    nodes = {sensor.device_name: sensor.id for sensor in testbed.sensors}
    connection = Connection(testbed.mqtt).start()
    with on_signals(ending.set):
        connection.connected.wait(_CONNECT_S)
        warn(f"Bridging {port} to {connection.address}. Ctrl-C ends it.", "")
        for packet in powercast.listen(port, baud, ending):
            if isinstance(packet, str):
                warn(f"{packet}. It is tried again; ctl ports lists the adapters.")
            elif (sensor := nodes.get(str(packet.node))) is None:
                warn(f'node {packet.node} is no sensor of this testbed. Give one: device = "{packet.node}"')
            elif (reading := packet.reading(value, offset_db)) is None:
                warn(
                    f"{sensor} shows dashes for RSSI, which mean under 0.04 mW or over 50. "
                    "Nothing is published."
                )
            elif connection.publish(energy_topic(testbed, sensor), text := json.dumps(reading)):
                say(f"{sensor}: {text}")
            else:
                warn(
                    f"a packet from {sensor} is lost: {connection.fault or 'the broker is not connected yet'}"
                )
    connection.close()
