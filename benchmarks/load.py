"""1,000 sensors send 2,000 messages a second for a minute. The peer is a bare timer on the same machine."""

import json
import multiprocessing
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np

from benchmarks.common import RACK, header, resident_mb, row
from chargectl.config.load import from_data
from chargectl.drivers.telemetry.reader import Reader
from chargectl.sim.layouts import random_testbed
from tests.lab import Lab
from tests.servers import Peer
from tests.testbeds import placed, small, wired

SECONDS = 60


def watch(port, period_s, results):
    """In a process of its own: how late a bare timer is, and the messages on the topic `period`."""
    with Peer(type("Broker", (), {"port": port}), "chargectl/lab/period") as peer:
        start, bare_s = time.monotonic(), 0
        for due in start + np.arange(period_s, SECONDS, period_s):
            time.sleep(max(due - time.monotonic(), 0))
            bare_s = max(bare_s, time.monotonic() - due)
    periods = [json.loads(payload) for _, payload in peer.heard]
    results.put((bare_s, float(np.ptp(peer.times - period_s * np.arange(len(periods)))), periods))


def run(chargers, side_m, period_s):
    layout = random_testbed(1, chargers, 1000, side_m=side_m)
    positions = ([entry.position_m for entry in entries] for entries in (layout.chargers, layout.sensors))
    data = wired(placed(*positions, control={"period_s": period_s}), RACK | {"channels": chargers})
    with (
        tempfile.TemporaryDirectory() as folder,
        Lab(Path(folder), data, "exact", ["report_every_s=0.5", "unaligned"]) as lab,
    ):
        daemon, context = lab.charging(), multiprocessing.get_context("spawn")
        before, started, results = lab.status()["messages"]["fresh"], time.monotonic(), context.Queue()
        context.Process(target=watch, args=(lab.broker.port, period_s, results)).start()
        bare_s, spread_s, periods = results.get()
        rate = (lab.status()["messages"]["fresh"] - before) / (time.monotonic() - started)
        counts = (
            f"{sum(period['by'] == by for period in periods)}" for by in ("refined", "wgp", "probe", None)
        )
        times = (f"{1e3 * seconds:.1f}" for seconds in (max(p["late_s"] for p in periods), bare_s, spread_s))
        row(
            chargers,
            period_s,
            round(rate),
            " / ".join(counts),
            *times,
            round(resident_mb(daemon.pid)),
        )


if __name__ == "__main__":
    header(
        "Chargers",
        "Period (s)",
        "Messages a second",
        "Periods by refined / WGP / probe / none",
        "Latest period (ms)",
        "Latest bare timer (ms)",
        "Spread of `period` messages (ms)",
        "Memory (MB)",
    )
    run(12, 50, 0.5)
    run(200, 204, 2)

    header("Payload", "Verdict", "Time (µs)")
    reader, topic = Reader(from_data(small())), "chargectl/lab/sensors/s1/energy"
    for label, payload in (
        ("a good one", b'{"energy_mj": 1}'),
        ("10 MB", b" " * 10**7),
        ("60,000 deep", b"[" * 60_000),
    ):
        seconds = timeit.timeit(lambda payload=payload: reader.read(topic, payload, False, 0, 0), number=100)
        row(label, reader.read(topic, payload, False, 0, 0)[0].kind, round(seconds * 1e4))
