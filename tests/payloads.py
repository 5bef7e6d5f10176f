"""A message of 2.9 V in the shape that each gateway sends."""

import json
import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import NamedTuple


class Gateway(NamedTuple):
    source: dict
    device: str
    topic: str
    document: Callable

    def payload(self):
        return json.dumps(self.document())


def _now(zone):
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%f") + "789" + zone


GATEWAYS = [
    Gateway(
        {"preset": "things-stack", "field": "vcap", "unit": "V"},
        "node-7",
        "v3/barn@ttn/devices/node-7/up",
        lambda: {
            "end_device_ids": {"device_id": "node-7"},
            "received_at": _now("Z"),
            "uplink_message": {
                "f_port": 2,
                "frm_payload": "C1Q=",
                "decoded_payload": {"vcap": 2.9},
                "rx_metadata": [{"rssi": -88}],
            },
        },
    ),
    Gateway(
        {"preset": "chirpstack", "field": "vcap", "unit": "V"},
        "70B3D50000000007",
        "application/1f0c/device/70b3d50000000007/event/up",
        lambda: {"time": _now("+00:00"), "fCnt": 41, "object": {"vcap": "2.9"}},
    ),
    Gateway(
        {"preset": "zigbee2mqtt"},
        "shelf/left",
        "zigbee2mqtt/shelf/left",
        lambda: {"battery": 74, "voltage": 2900, "last_seen": int(time.time() * 1000)},
    ),
    Gateway(
        {"preset": "tasmota", "field": "INA219.Voltage", "unit": "V"},
        "plug",
        "tele/plug/SENSOR",
        lambda: {"Time": "1970-01-01T00:00:09", "INA219": {"Voltage": 2.9}, "ANALOG": {"A0": 611}},
    ),
    Gateway(
        {
            "topic": "ble/+/status",
            "id_field": "mac",
            "field": "battery",
            "unit": "mV",
            "time_field": "timestamp",
        },
        "AC:23:3F:00:00:07",
        "ble/ac233f0000ff/status",
        lambda: [
            {"timestamp": _now("Z"), "type": "Beacon", "mac": "AC233F000007", "rssi": -54, "battery": 2900}
        ],
    ),
    Gateway({"preset": "esphome", "unit": "V"}, "vcap", "lab/sensor/vcap/state", lambda: 2.9),
    Gateway(
        {"preset": "senml", "topic": "senml/#", "field": "vcap"},
        "urn:dev:mac:0200000000000007",
        "senml/packs",
        lambda: [
            {"bn": "urn:dev:mac:0200000000000007:", "bt": time.time(), "bu": "V", "n": "vcap", "v": 2.9},
            {"n": "vcap", "t": -60, "v": 2.8},
            {"n": "level", "u": "%EL", "v": 74},
        ],
    ),
]
