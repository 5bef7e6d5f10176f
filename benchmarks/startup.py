"""The CPU time of short commands, beside importing numpy, pydantic and typer.

Give the path of another installation's `ctl`, such as the last release's, to measure that in the same run.
"""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from benchmarks.common import RACK, header, row
from chargectl.config.boards import Board
from chargectl.sim.emulators.registry import make_emulator
from chargectl.sim.wire import Wire
from tests.lab import CTL
from tests.testbeds import case_data, wired, write

RUNS = 31
BOARD = RACK | {"channels": 16}
COMMANDS = ("plan --dry-run --planner wgp", "off", "stop")
PEER = [sys.executable, "-c", "import numpy, pydantic, typer"]


def cpu_s(command, folder):
    def used():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = used()
    # With its own home for the spare copy of the stop.
    environment = os.environ | {"XDG_STATE_HOME": str(folder)}
    subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)
    return used() - before


def make_folder(root, name):
    """One for each command and program, so that none finds the state of another."""
    (folder := root / name).mkdir()
    testbed = case_data("paper-00", store={"dir": "state"})
    write(folder / "testbed.toml", wired(testbed, BOARD | {"port": str(root / "rack")}))
    return folder


programs = [CTL, *(str(Path(path).absolute()) for path in sys.argv[1:2])]
with tempfile.TemporaryDirectory() as scratch, Wire([make_emulator(Board(**BOARD))], Path(scratch, "rack")):
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    os.environ |= {"PYTHONPYCACHEPREFIX": f"{scratch}/bytecode", "OPENBLAS_NUM_THREADS": "1"}
    runs = {(command, program): [program, *command.split()] for command in COMMANDS for program in programs}
    runs["peer"] = PEER
    folders = {key: make_folder(Path(scratch), str(number)) for number, key in enumerate(runs)}
    times = defaultdict(list)
    for _ in range(1 + RUNS):
        for key, command in runs.items():
            times[key].append(cpu_s(command, folders[key]))
median = {key: statistics.median(seconds[1:]) for key, seconds in times.items()}  # the first run compiles

others = programs[1:]
header("Command", f"CPU, median of {RUNS} (ms)", "Ratio", *["The other `ctl` (ms)" for _ in others])
row("the three imports", round(1e3 * median["peer"]), 1.0, *["" for _ in others])
for command in COMMANDS:
    ours, theirs = median[command, CTL], [round(1e3 * median[command, other]) for other in others]
    row(f"`ctl {command}`", round(1e3 * ours), ours / median["peer"], *theirs)
