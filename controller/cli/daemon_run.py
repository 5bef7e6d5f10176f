"""Running a daemon for a command, and the summary at its end."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import typer

from chargectl.config.errors import Fault
from chargectl.config.schema import Testbed
from chargectl.controller.cli.output import report, warn_not_off
from chargectl.controller.daemon.components import RunOptions
from chargectl.controller.daemon.edited_files import Load, WatchedFiles
from chargectl.controller.daemon.logs import logging_to_stderr
from chargectl.controller.daemon.planner_process import planners_for_daemon
from chargectl.controller.daemon.reloader import ReloadableService
from chargectl.controller.daemon.service import Service
from chargectl.controller.daemon.start_checks import why_not_now
from chargectl.controller.policy.goals import make_policy
from chargectl.controller.policy.policy import Policy
from chargectl.controller.report.hindrances import hindrances, why_left_short
from chargectl.controller.report.words import counted
from chargectl.controller.shutoff.bench import Bench
from chargectl.controller.shutoff.outcomes import off_lines, off_report
from chargectl.controller.web.server import Server


def run_policy(policy: Policy, options: RunOptions, files: WatchedFiles | None = None) -> Service:
    """Run a daemon that keeps the settings that it began with. Returns once it has ended."""
    return _run(Service(policy, replace(options, emulate=_emulate), Server, files))


def run_testbed(
    testbed: Testbed, options: RunOptions, files: WatchedFiles | None = None, load: Load | None = None
) -> Service:
    """Run a daemon on the testbed's own goal and planner. With `load`, it can be reloaded."""
    with logging_to_stderr(), ExitStack() as planners:
        policy = make_policy(testbed, make=planners.enter_context(planners_for_daemon()))
        if not (load and files) or options.dry_run:
            return run_policy(policy, options, files)
        options = replace(options, emulate=_emulate)
        return _run(ReloadableService(policy, options, Server, files, load=load, planners=planners))


def _run(service: Service) -> Service:
    with service.serving():
        service.run()
    return service


def _emulate(testbed: Testbed, report: Callable[[int, float], None]) -> AbstractContextManager[Testbed]:
    from chargectl.sim.bench import emulating_sim_boards  # a real bench need not import the simulator

    return emulating_sim_boards(testbed, report)


def refuse_if_stopped(bench: Bench) -> None:
    """A command that transmits calls this before it asks the user anything."""
    if obstacle := why_not_now(bench.inhibits):
        raise Fault(obstacle)


def conclude(
    service: Service, as_json: bool, until_full: bool, extra: dict[str, Any], lines: Sequence[str] = ()
) -> None:
    """Report a run that has ended, and exit with its code."""
    core, ids = service.loop.core, service.loop.core.testbed.sensor_ids
    filled, now = core.estimates.filled, service.loop.passed_at
    unserved, sustaining = why_left_short(core, now), core.testbed.control.goal == "sustain"
    causes, is_down = hindrances(core, now), core.down(now)
    is_down |= ~core.estimates.seen & (core.estimates.floor > 0)  # however short the run was
    unserved |= {sensor: cause for sensor, cause in causes.items() if is_down[sensor]}
    short = np.flatnonzero(~filled).tolist() if service.loop.done else sorted(unserved)
    reasons = {ids[s]: unserved.get(s, "it does not report. See: ctl listen") for s in short}
    down = [ids[s] for s in np.flatnonzero(is_down)]
    summary = {
        "periods_run": service.loop.periods_on,
        "complete": bool(filled.all()),
        "filled": int(filled.sum()),
        "unreachable": list(reasons),
        "reasons": reasons,
        "down": down,
        **off_report(service.outcomes),
    }
    outcome = f"{filled.sum()} of {counted(len(ids), 'sensor')} filled, in"
    if sustaining:
        outcome = f"{len(down)} of {counted(len(ids), 'sensor')} down at the end, after"
    told = [f"{outcome} {counted(service.loop.periods_on, 'period')} of charging. {relays_at_end(service)}"]
    failure = "is given up" if sustaining else "cannot be filled"
    told += [
        f"{name} {'is kept short' if why in causes.values() else failure}: {why}"
        for name, why in reasons.items()
    ]
    with suppress(OSError):  # the terminal may have hung up
        report(as_json, extra | summary, [*told, *lines])
    exit_if_not_off(service)
    if until_full and not summary["complete"]:
        raise typer.Exit(3 if service.loop.done else 1)


def relays_at_end(service: Service) -> str:
    """A sentence on how the run left the relays. Failures are left to `exit_if_not_off`."""
    if service.loop.core.dry_run:
        return "Nothing was switched."
    if all(outcome.state == "confirmed" for outcome in service.outcomes.values()):
        return "Every relay is off."
    return " ".join(f"{line[0].upper()}{line[1:]}." for line in off_lines(service.outcomes))


def exit_if_not_off(service: Service) -> None:
    warn_not_off(service.not_off)
    if service.not_off:
        raise typer.Exit(1)
