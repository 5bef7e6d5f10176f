"""`ctl run --script`: the run, and the account of what was cut."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import typer

from chargectl.config.schema import Testbed
from chargectl.config.tables.script import read_script
from chargectl.controller.cli.daemon_run import (
    exit_if_not_off,
    refuse_if_stopped,
    relays_at_end,
    run_policy,
)
from chargectl.controller.cli.output import report, warn
from chargectl.controller.core.interlock import Reason
from chargectl.controller.daemon.components import RunOptions
from chargectl.controller.daemon.edited_files import WatchedFiles
from chargectl.controller.daemon.logs import logging_to_stderr
from chargectl.controller.policy.script import Cut, Script
from chargectl.controller.report.words import counted, duration, some
from chargectl.controller.shutoff.bench import Bench
from chargectl.controller.shutoff.outcomes import off_report
from chargectl.model import build

_FAULTS = {
    Reason.BOARD_FAILED: "a degraded board",
    Reason.STEP_FAILED: "an unconfirmed phase step",
    Reason.LAPSED: "a lapse of the controller",
}
_CAUSES = _FAULTS | {
    Reason.MAX_ON_S: "max_on_s",
    Reason.MIN_DWELL_S: "min_dwell_s",
    Reason.HELD_OFF: "a hold",
    Reason.CLOSED: "off hours or an input",
    Reason.OVERCHARGE: "a store above its max_v",
    Reason.SET_LIMIT: "a limit on what may be on together",
}


def run_script(
    testbed: Testbed, files: WatchedFiles, path: Path, *, label: str | None, dry_run: bool, as_json: bool
) -> None:
    config, script = files.config, Script(testbed, read_script(path, testbed.charger_ids, testbed.tables))
    refuse_if_stopped(bench := Bench(config, testbed))
    _announce(script, path)
    options = RunOptions(
        bench=bench, attended=not dry_run, dry_run=dry_run, label=label, finished=script.finished
    )
    with logging_to_stderr():
        service = run_policy(script, options, files)
    cuts = [_described(testbed, cut, periods) for cut, periods in script.cuts.items()]
    complete = script.periods_run == script.periods
    core = service.loop.core
    document = {
        "complete": complete,
        "stopped": core.interlock.script_ended and (core.stopped or core.leader),
        "rows": len(script.rows),
        "rows_run": script.rows_run,
        "periods_run": script.periods_run,
        "gaps": script.gaps,
        "cut": cuts,
        **off_report(service.outcomes),
    }
    with suppress(OSError):  # the terminal may have hung up
        report(as_json, document, _lines(document, relays_at_end(service)))
    exit_if_not_off(service)
    if not complete or any(cut.reason in _FAULTS for cut in script.cuts):
        raise typer.Exit(1)


def _announce(script: Script, path: Path) -> None:
    testbed, limits = script.testbed, build.set_limits(script.testbed)
    length = duration(script.periods * testbed.control.period_s)
    warn(f"{path}: {counted(len(script.rows), 'row')}, {counted(script.periods, 'period')}, {length}", "")
    permitted = limits.permits(np.array([np.isin(testbed.charger_ids, row.on) for row in script.rows]))
    if over := [f"row {number + 1}" for number in np.flatnonzero(~permitted)]:
        warn(f"{some(over)} will be cut: the limits do not allow those chargers to be on together.")


def _described(testbed: Testbed, cut: Cut, periods: int) -> dict[str, Any]:
    cause = cut.limit or _CAUSES.get(cut.reason, cut.reason.name.lower())
    return {"row": cut.row, "charger": testbed.charger_ids[cut.charger], "periods": periods, "by": cause}


def _lines(document: dict[str, Any], ending: str) -> Iterator[str]:
    cause = "A stop ended the script. " if document["stopped"] else "The script was interrupted. "
    rows, periods = counted(document["rows"], "row"), counted(document["periods_run"], "period")
    yield f"{cause * (not document['complete'])}{document['rows_run']} of {rows} ran, in {periods}. {ending}"
    for cut in document["cut"]:
        periods = counted(cut["periods"], "period")
        yield f"Row {cut['row']} was cut: {cut['charger']} was kept off by {cut['by']}, in {periods}."
    if document["gaps"]:
        gaps = counted(document["gaps"], "period")
        yield f"The controller was held up, so the script paused for {gaps}, with everything off."
