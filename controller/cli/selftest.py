from contextlib import closing
from typing import Annotated, Any

import typer

from chargectl.config.errors import Fault, InputError, suggest
from chargectl.config.schema import Testbed
from chargectl.controller.bench.relay_checks import Note, RelayChecks
from chargectl.controller.cli.hearing import roll_call
from chargectl.controller.cli.loading import folder_of, load_testbed
from chargectl.controller.cli.options import DEFAULT_CONFIG, Config, Json, Yes, seconds
from chargectl.controller.cli.output import confirm, report, say, warn
from chargectl.controller.daemon.signals import on_signals
from chargectl.controller.report.words import counted, duration, some
from chargectl.controller.storage.lock import claim
from chargectl.controller.storage.stops import Stops


def command(
    board: Annotated[
        str | None, typer.Argument(metavar="BOARD", help="Try only this board's channels.")
    ] = None,
    wait: Annotated[
        str | None, typer.Option(metavar="DURATION", help="For the sensors. [default: stale_after_s]")
    ] = None,
    yes: Yes = False,
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Prove a bench: off first, then each channel, then the broker and the sensors.

    It asks before it transmits, keeps the limits, and ends with everything off.

    \b
    Example:
      ctl selftest rack
    """
    testbed, wait_s = load_testbed(config, wired=True), None if wait is None else seconds(wait, "--wait")
    if board is not None and board not in (boards := [each.id for each in testbed.boards]):
        raise InputError(f'There is no board "{board}". {suggest(board, boards)}')
    folder, results = folder_of(config, testbed), list[dict[str, Any]]()

    def note(step: str, subject: str, ok: bool | None, detail: str) -> None:
        results.append({"step": step, "subject": subject, "ok": ok, "detail": detail})
        line = f"{'ok  ' if ok else 'note' if ok is None else 'FAIL'}  {step}: {subject}: {detail}"
        warn(line, "") if as_json else say(line)

    for pretend in (simulated := [each.id for each in testbed.boards if each.driver == "sim"]):
        note("off", f'board "{pretend}"', None, "it is simulated, so there is nothing to prove")
    with claim(folder), closing(RelayChecks(testbed, Stops(folder), note)) as checks:
        checks.all_off("off")
        chargers = [c for c in testbed.chargers if c.board in checks.proven and board in (None, c.board)]
        if chargers and checks.aborted():
            note("channel", "all", False, "a stop is in force. Release it first with: ctl resume")
        elif chargers:
            confirm(f"Transmit from {counted(len(chargers), 'charger')} in turn, for up to 2 s each?", yes)
            with on_signals(checks.ending.set):
                try:
                    checks.transmit(chargers)
                finally:
                    checks.all_off("end")
    if board is None and not checks.ending.is_set() and len(simulated) < len(testbed.boards):
        _check_telemetry(testbed, wait_s, note)
    failed = sum(result["ok"] is False for result in results)
    report(as_json, {"ok": not failed, "results": results}, [f"{counted(failed, 'check')} failed."])
    if failed:
        raise typer.Exit(1)


def _check_telemetry(testbed: Testbed, wait_s: float | None, note: Note) -> None:
    ids, may_sleep = testbed.sensor_ids, testbed.control.wake_periods > 0
    try:
        heard, wait_s = roll_call(testbed, wait_s)
    except Fault as error:
        note("broker", "connection", False, str(error))
        return
    note("broker", "connection", True, "connected and subscribed")
    if fresh := [ids[sensor] for sensor, verdict in sorted(heard.items()) if verdict.kind == "fresh"]:
        note("sensors", f"{len(fresh)} of {len(ids)}", True, f"heard: {some(fresh, 100)}")
    for sensor, verdict in heard.items():
        if verdict.kind != "fresh":
            note("sensors", ids[sensor], False, f"its message is not used: {verdict.reason}")
    if silent := [name for sensor, name in enumerate(ids) if sensor not in heard]:
        cure = "They may be too empty to speak" if may_sleep else "See what arrives with: ctl listen --all"
        detail = f"not heard within {duration(wait_s)}: {some(silent, 100)}. {cure}"
        note("sensors", f"{len(silent)} of {len(ids)}", None if may_sleep or fresh else False, detail)
