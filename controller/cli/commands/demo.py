import logging
import sys
import tempfile
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from chargectl.config.document import read_document
from chargectl.config.load import load_document
from chargectl.config.schema import Testbed
from chargectl.controller.cli import options
from chargectl.controller.cli.daemon_run import conclude, run_policy
from chargectl.controller.cli.output import progress, warn
from chargectl.controller.core.core import Core
from chargectl.controller.daemon.components import RunOptions
from chargectl.controller.daemon.logs import logging_to_stderr
from chargectl.controller.daemon.planner_process import planners_for_daemon
from chargectl.controller.experiments.fill_plan import plan_fill
from chargectl.controller.policy.fill import Fill
from chargectl.controller.report.status import ChargerStatus, Status
from chargectl.controller.shutoff.bench import Bench
from chargectl.controller.web.token import own_token
from chargectl.sim.broker import free_port
from chargectl.sim.serving import served
from chargectl.sim.world import make_world

_DRAIN_PERIODS = 400  # with --keep-running, a sensor goes from full to empty in this many periods


def command(
    period: Annotated[
        float, typer.Option(metavar="SECONDS", help="The paper's are 20 s; capacities are scaled to suit.")
    ] = 1.0,
    keep_running: Annotated[
        bool, typer.Option("--keep-running", help="Let the sensors drain and ask again, until Ctrl-C.")
    ] = False,
    phase_steps: Annotated[
        int, typer.Option(min=1, max=16, metavar="K", help="Give each charger so many phases, on relays.")
    ] = 1,
    world: options.World = "exact",
    planner: options.Planner = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Charge the paper's network of 12 chargers and 50 sensors, all on this machine.

    It starts a broker, an emulated Modbus board, simulated sensors and the real daemon.

    \b
    Examples:
      ctl demo --keep-running
      ctl demo --phase-steps 4
    """
    testbed = _testbed(options.positive(period, "--period"), planner, phase_steps)
    drain_uw = 1e6 * testbed.sensors[0].capacity_j / (_DRAIN_PERIODS * period) * keep_running
    truth, count = make_world(testbed, world, seed, [f"consumption_uw={drain_uw}"]), len(testbed.sensors)
    warn(
        f"Charging the paper's {len(testbed.chargers)} x {count} network through emulated hardware, "
        f"at {20 / period:g} times its speed.",
        "",
    )
    with (
        tempfile.TemporaryDirectory(prefix="chargectl-") as folder,
        served(testbed, truth, seed, Path(folder)) as (bench, emulated, *_),
        progress("Charging", 1) as show,
        logging_to_stderr(logging.WARNING if sys.stderr.isatty() else logging.INFO),
        planners_for_daemon() as make,
    ):

        def on_period(status: Status) -> None:
            level = np.mean(
                [(sensor["energy_mj"] or 0) / sensor["capacity_mj"] for sensor in status["sensors"]]
            )
            lamps = "".join(map(_lamp, status["chargers"]))
            show(level, f"period {status['period']}  [{lamps}]  {status['at_capacity']}/{count} full")

        here = Bench(Path(folder, "testbed.toml"), emulated)
        warn(f"Watch it at http://{testbed.http.listen}/?token={own_token(here.token_file)}", "")
        finished = None if keep_running else Core.round_over
        run_options = RunOptions(
            bench=here,
            attended=True,
            finished=finished,
            on_period=on_period,
        )
        service = run_policy(Fill(emulated, make=make), run_options)
    peers = {name: plan_fill(_testbed(period, name), np.zeros(count)) for name in ("wgp", "all-on")}
    wgp, starved = len(peers["wgp"].schedule), len(peers["all-on"].unfilled)
    setting = "With these interfering waves" if world == "exact" else f'In the world "exact", not "{world}"'
    lines = [
        f"{setting}, the paper's WGP needs {wgp} periods, "
        f"and switching everything on never fills {starved} of the sensors."
    ]
    if phase_steps > 1:
        without = len(plan_fill(_testbed(period, "refined"), np.zeros(count)).schedule)
        lines.append(f"With no phase steps, refined needs {without}.")
    emptiest = float(bench.levels().min())
    conclude(service, as_json, not keep_running, {"wgp_periods": wgp, "lowest_level": emptiest}, lines)


def _lamp(charger: ChargerStatus) -> str:
    """One character for a charger: a dot unless it is on, and then its phase step or "#"."""
    if charger["confirmed"] != "on":
        return "."
    return f"{charger['phase_step']:x}" if "phase_step" in charger else "#"


def _testbed(period_s: float, planner: str | None, phase_steps: int = 1) -> Testbed:
    document = read_document(Path(str(files("chargectl.config") / "examples/paper.toml")))
    data = document.data
    data["harvester"]["capacity_mj"] *= period_s / data["control"]["period_s"]
    data["transmitter"]["phase_steps"] = phase_steps
    data["control"] |= {"period_s": period_s} | ({"planner": planner} if planner else {})
    data |= {"name": "demo", "http": {"listen": f"127.0.0.1:{free_port(8915)}"}}
    return load_document(document)
