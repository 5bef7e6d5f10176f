"""1,000 sensors send 2,000 messages a second for a minute. The peer is a bare timer on the same machine."""

import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

from benchmarks.common import header, resident_mb, row
from drivers.telemetry.reader import Reader
from tests.lab import RACK, Lab
from tests.testbeds import case_data, wired

SECONDS = 60
BARE_TIMER = f"""import time
start, worst = time.monotonic(), 0
for tick in range(1, {SECONDS} + 1):
    time.sleep(start + tick - time.monotonic())
    worst = max(worst, time.monotonic() - start - tick)
print(worst)"""

data = case_data("large-200x1000", control={"period_s": 1})
data["sensors"] = [sensor | {"capacity_mj": 4} for sensor in data["sensors"]]
with (
    tempfile.TemporaryDirectory() as folder,
    Lab(
        Path(folder), wired(data, RACK | {"channels": 200}), "exact", ["report_every_s=0.5", "unaligned"]
    ) as lab,
):
    daemon = lab.charging()
    before, started, first = lab.status()["messages"]["fresh"], time.monotonic(), len(lab.periods())
    bare_s = float(subprocess.run([sys.executable, "-c", BARE_TIMER], capture_output=True, check=True).stdout)
    rate = (lab.status()["messages"]["fresh"] - before) / (time.monotonic() - started)
    periods = lab.periods()[first:]
    header(
        "Messages a second",
        "Periods",
        "With chargers on",
        "Planned by refined",
        "Latest (ms)",
        "Bare timer (ms)",
        "Memory (MB)",
    )
    counts = len(periods), sum(bool(p["on"]) for p in periods), sum(p["by"] == "refined" for p in periods)
    row(
        round(rate),
        *counts,
        1e3 * max(p["late_s"] for p in periods),
        1e3 * bare_s,
        round(resident_mb(daemon.process.pid)),
    )

    header("Payload", "Verdict", "Time (µs)")
    reader, topic = Reader(lab.testbed), f"{lab.root}/sensors/s1/energy"
    for label, payload in (
        ("a good one", b'{"energy_mj": 1}'),
        ("10 MB", b" " * 10**7),
        ("60,000 deep", b"[" * 60_000),
    ):
        seconds = (
            timeit.timeit(lambda payload=payload: reader.read(topic, payload, False, 0, 0), number=100) / 100
        )
        row(label, reader.read(topic, payload, False, 0, 0)[0].kind, round(seconds * 1e6))
