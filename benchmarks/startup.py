"""How long short commands take, beside importing numpy, pydantic and typer."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import header, row
from chargectl.config.boards import Board
from chargectl.sim.emulators.registry import make_emulator
from chargectl.sim.wire import Wire
from tests.lab import CTL, RACK
from tests.testbeds import case_data, wired, write

COMMANDS = {"the three imports": [sys.executable, "-c", "import numpy, pydantic, typer"]} | {
    f"`ctl {command}`": [CTL, *command.split()] for command in ("plan --dry-run --planner wgp", "off", "stop")
}

with (
    tempfile.TemporaryDirectory() as folder,
    Wire([make_emulator(Board(**RACK, channels=16))], Path(folder, "rack")),
):
    write(
        Path(folder, "testbed.toml"),
        wired(case_data("paper-00", store={"dir": "state"}), RACK | {"channels": 16}),
    )
    os.environ["XDG_STATE_HOME"] = folder  # for the spare copy of the stop
    times = {label: [] for label in COMMANDS}
    for _ in range(21):
        for label, command in COMMANDS.items():
            started = time.perf_counter()
            subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
            times[label].append(time.perf_counter() - started)
header("Command", "Median of 21 (s)", "Ratio")
for label, seconds in times.items():
    row(
        label,
        statistics.median(seconds),
        statistics.median(seconds) / statistics.median(times["the three imports"]),
    )
