"""What the commands that must start quickly may not import. benchmarks/startup.py times them."""

import subprocess
import sys
from pathlib import Path

import pytest

from chargectl.config.load import load
from chargectl.sim.emulators.registry import make_emulator
from chargectl.sim.wire import Wire
from tests.lab import hungry
from tests.testbeds import write

# `-X importtime` would miss what is imported by name, as commands, drivers and planners are.
LISTING = """
import atexit, sys
atexit.register(lambda: open("modules", "w").write(" ".join(sys.modules)))
from chargectl.controller.cli.main import main
main()
"""
NEVER = """
    asyncio highspy loky matplotlib paho prometheus_client redis rich serial.rfc2217 starlette uvicorn
    chargectl.sim chargectl.controller.daemon chargectl.controller.web chargectl.controller.policy
    chargectl.controller.core.messages chargectl.config.tables.sheet chargectl.config.tables.layout
"""
NOT_FOR_AN_OFF = """
    numpy sqlite3 chargectl.controller.core chargectl.controller.planners
    chargectl.controller.library chargectl.controller.experiments
"""
NOT_FOR_A_PLAN = """
    numpy.ma numpy.random serial chargectl.controller.shutoff.inhibits chargectl.controller.planners.refined
"""


@pytest.mark.parametrize(
    ("command", "unwanted"),
    [("stop", NOT_FOR_AN_OFF), ("off", NOT_FOR_AN_OFF), ("plan --dry-run --planner wgp", NOT_FOR_A_PLAN)],
    ids=["stop", "off", "plan"],
)
def test_a_short_command_loads_only_what_it_needs(stack, command, unwanted):
    config = write(Path("testbed.toml"), hungry(harvester={"capacity_mj": 0.1}, store={"dir": "state"}))
    stack.enter_context(Wire([make_emulator(load(config).boards[0])], Path("rack").absolute()))
    subprocess.run([sys.executable, "-c", LISTING, *command.split()], capture_output=True, check=True)
    loaded = set(Path("modules").read_text().split())
    assert "chargectl.drivers.relays.protocols.modbus" in loaded
    assert not loaded & {*NEVER.split(), *unwanted.split()}
