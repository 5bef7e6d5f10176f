from dataclasses import asdict
from typing import Annotated

import typer

from chargectl.config.errors import InputError, suggest
from chargectl.controller.bench.selftest import CheckResult, Selftest
from chargectl.controller.cli import options
from chargectl.controller.cli.loading import load_testbed
from chargectl.controller.cli.output import confirm, report, say, warn
from chargectl.controller.cli.roll_call import roll_call
from chargectl.controller.report.words import counted
from chargectl.controller.shutoff.bench import Bench

_FOR_INPUTS_S = 300.0  # enough to walk in, walk out, and have a motion sensor notice that
_MARKS = {True: "ok  ", None: "note", False: "FAIL"}


def command(
    board: Annotated[
        str | None, typer.Argument(metavar="BOARD", help="Try only this board's channels.")
    ] = None,
    wait: Annotated[
        str | None, options.duration("For inputs and sensors. [default: 5min, stale_after_s]")
    ] = None,
    yes: options.Yes = False,
    config: options.Config = options.DEFAULT_CONFIG,
    as_json: options.Json = False,
) -> None:
    """Prove a bench: off first, then each channel, then the broker, its stop topic and the sensors.

    It asks before it transmits, keeps the limits, and ends with everything off.

    \b
    Example:
      ctl selftest rack
    """
    testbed, wait_s = load_testbed(config, wired=True), options.optional_seconds(wait, "--wait")
    if board is not None and board not in (boards := [each.id for each in testbed.boards]):
        raise InputError(f'There is no board "{board}". {suggest(board, boards)}')

    def show(result: CheckResult) -> None:
        line = f"{_MARKS[result.ok]}  {result.step}: {result.subject}: {result.detail}"
        warn(line, "") if as_json else say(line)

    selftest = Selftest(testbed, on_result=show)
    selftest.run(
        bench=Bench(config, testbed),
        board=board,
        confirm=lambda question: confirm(question, yes),
        roll_call=lambda: roll_call(testbed, wait_s),
        wait_s=_FOR_INPUTS_S if wait_s is None else wait_s,
    )
    failed = sum(result.ok is False for result in selftest.results)
    document = {"ok": not failed, "results": list(map(asdict, selftest.results))}
    report(as_json, document, [f"{counted(failed, 'check')} failed."])
    if failed:
        raise typer.Exit(1)
