import os
import subprocess
import sys
from pathlib import Path

from rich.console import Console
from rich.progress import track

RACK = {
    "id": "rack",
    "driver": "modbus",
    "port": "rack",
}  # with the default time-out, unlike that of the tests


def shown(items, title):
    """The items, with a progress bar on a terminal."""
    return track(items, title, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty())


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |",
        flush=True,
    )


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def measured(*command):
    """A process's output, and its peak memory in MB."""
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read()
        return output, os.wait4(process.pid, 0)[2].ru_maxrss / 1024


def resident_mb(pid="self"):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20
