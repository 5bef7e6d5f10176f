import logging
import math
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from chargectl.config.errors import Fault, InputError
from chargectl.config.tables.sets import write_set_table
from chargectl.controller.bench.calibration import (
    CalibrationResult,
    Calibrator,
    Waker,
    findings,
    for_calibration,
    trials,
)
from chargectl.controller.cli import options
from chargectl.controller.cli.daemon_run import (
    exit_if_not_off,
    refuse_if_stopped,
    relays_at_end,
    run_policy,
)
from chargectl.controller.cli.loading import load_testbed
from chargectl.controller.cli.output import check_target, confirm, progress, report, writing
from chargectl.controller.core.wake_bursts import first_burst_periods
from chargectl.controller.daemon.components import RunOptions
from chargectl.controller.daemon.logs import logging_to_stderr
from chargectl.controller.report.room import MISTIMED, VERDICTS
from chargectl.controller.report.status import Status
from chargectl.controller.report.words import counted, duration
from chargectl.controller.shutoff.bench import Bench


def command(
    table: Annotated[Path | None, options.file("Write the sets as a file for the model table.")] = None,
    pairs: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="[default: as many as there are chargers]")
    ] = None,
    pulse: Annotated[
        str | None, options.duration("How long each set is on. [default: short enough to fill few sensors]")
    ] = None,
    yes: options.Yes = False,
    config: options.Config = options.DEFAULT_CONFIG,
    as_json: options.Json = False,
) -> None:
    """Measure the room: single chargers, pairs, and repeats across off and on.

    This is optional, since the daemon learns as it charges. Start with the sensors as empty as they can be.

    \b
    Example:
      ctl calibrate --table sets.csv
    """
    check_target(table)
    testbed = load_testbed(config, wired=True)
    pulse_s = options.optional_seconds(pulse, "--pulse")
    sets = trials(testbed, pairs)
    if pulse_s == 0 or not sets:
        raise InputError(
            "There is nothing to measure: --pulse is 0, or the limits allow no charger. See: ctl check"
        )
    refuse_if_stopped(bench := Bench(config, testbed))
    pulsed = for_calibration(testbed, sets, pulse_s)
    waking_s = first_burst_periods(testbed) * testbed.control.period_s
    first = f", after waking any dark nodes for up to {duration(waking_s)}" if waking_s else ""
    confirm(
        f"Transmit {len(sets)} trials of {duration(pulsed.control.charging_s)}, "
        f"over about {duration((len(sets) + 4) * testbed.control.period_s)}{first}?",
        yes,
    )
    if waking_s:
        with logging_to_stderr(logging.WARNING):
            waker = Waker(testbed)
            service = run_policy(waker, RunOptions(bench=bench, attended=True, finished=waker.finished))
        exit_if_not_off(service)
        if not service.loop.done or service.loop.core.stopped:
            raise Fault("It was interrupted before anything was measured. " + relays_at_end(service))
    calibrator = Calibrator(pulsed, sets)
    with progress("Calibrating", len(sets)) as show, logging_to_stderr(logging.WARNING):

        def on_period(status: Status) -> None:
            show(len(sets) - len(calibrator.left), " ".join(status["on"]) or status["mode"])

        run_options = RunOptions(
            bench=bench, attended=True, finished=calibrator.finished, on_period=on_period
        )
        service = run_policy(calibrator, run_options)
    exit_if_not_off(service)
    learner = calibrator.learning.learner
    had_backlog = service.loop.components.intake.mistimed_at > -math.inf
    if not learner or not calibrator.measured or not (learner.observations or had_backlog):
        if not service.loop.done or service.loop.core.stopped:
            raise Fault("It was interrupted before anything was measured. " + relays_at_end(service))
        raise Fault(
            "Nothing was measured: that needs sensors that report and are not full, and working boards. "
            "Try: ctl selftest"
        )
    found = findings(testbed, learner, had_backlog)
    is_whole = service.loop.done and not service.loop.core.stopped
    is_kept = table and table.exists() and not is_whole  # Part of a measurement must not replace a whole one.
    table = table if found.observations and not is_kept else None
    if table:
        measured = np.unique(calibrator.measured, axis=0)
        per_pulse_j = learner.model().forecast(measured)[0]
        energies = per_pulse_j * testbed.control.charging_s / pulsed.control.charging_s
        with writing(table) as file:
            write_set_table(file, testbed.charger_ids, testbed.sensor_ids, measured, energies)
    lines = [
        f"{calibrator.ran} of {counted(len(sets), 'trial')} ran. {relays_at_end(service)}",
        *_words(found),
    ]
    if is_kept:
        lines.append("The earlier table is left as it was.")
    elif table and found.mistimed:
        lines.append(f"Wrote {table}, but its figures rest on those readings. Measure again before using it.")
    elif table:
        lines.append(
            f'Wrote {table}. To plan on it alone, set [radio] model = "table" and table = "{table}".'
        )
    done = {"trials": len(sets), "trials_left": len(calibrator.left), "table": table and str(table)}
    report(as_json, asdict(found) | done, lines)
    if not (service.loop.done and found.observations) or service.loop.core.stopped:
        raise typer.Exit(1)


def _words(found: CalibrationResult) -> Iterator[str]:
    yield "Do the waves interfere? " + (MISTIMED if found.mistimed else VERDICTS[found.verdict])
    if found.mistimed:
        yield "Try a longer --pulse or period_s, or a host with less other work."
        return
    if found.verdict == "undecided":
        yield "Let it run to its end, drain the sensors first, or try a longer --pulse."
    elif not found.sure:
        yield "That is likely but not sure, since few readings come from within reach of two chargers."
    question = "Does Eq. 2 predict the room from the file's positions?"
    if found.eq2_predicts is None:
        yield f"{question} Unknown: that needs the first answer, all positions, and pairs that gave energy."
    else:
        answer = "Yes" if found.eq2_predicts else "No"
        yield f"{question} {answer}: for pairs it is off by {found.eq2_error:.0%}."
    yield f"The learned model now holds {found.observations} observations, which ctl run and ctl plan use."
    yield "To see what they say: ctl room"
