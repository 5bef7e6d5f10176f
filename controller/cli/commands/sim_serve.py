import os
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Annotated

import typer

from chargectl.config.document import EMULATED_COPY
from chargectl.config.errors import InputError
from chargectl.config.folders import rehearsal_folder
from chargectl.config.schema import Testbed
from chargectl.controller.cli import options
from chargectl.controller.cli.loading import load_testbed
from chargectl.controller.cli.output import report, warn, writing
from chargectl.controller.daemon.edited_files import WatchedFiles
from chargectl.controller.daemon.signals import on_signals
from chargectl.controller.report.set_names import at_step
from chargectl.controller.report.words import counted
from chargectl.controller.storage.record_reader import STORAGE_ERRORS
from chargectl.controller.storage.record_writer import RecordWriter
from chargectl.drivers.telemetry.sources import energy_topic
from chargectl.sim.bench import Bench
from chargectl.sim.broker import power_topic
from chargectl.sim.serving import as_toml, served
from chargectl.sim.world import make_world

_HEADING = "# Written by ctl sim serve, and removed when it ends.\n"


def command(
    program: Annotated[
        list[str] | None,
        typer.Argument(metavar="[-- PROGRAM...]", help="Run this on the emulators, and end with it."),
    ] = None,
    world: options.World = "auto",
    imperfections: options.Imperfections = None,
    seed: options.Seed = 0,
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help="Report to this broker, which no real bench may use.")
    ] = None,
    external: Annotated[
        list[str] | None,
        typer.Option(metavar="ID,...", help="Sensors or inputs that your own program reports for."),
    ] = None,
    out: Annotated[Path, options.file("The testbed file to write for ctl run.")] = Path(EMULATED_COPY),
    config: options.Config = options.DEFAULT_CONFIG,
    as_json: options.Json = False,
) -> None:
    """Emulate the boards, and put simulated sensors on a broker.

    It writes a copy of the testbed file that points at them, for an unchanged ctl run. The copy
    appears once all is ready, and is removed at the end. It follows edits of the sensors.
    Put -- before a program to run on them.

    \b
    Examples:
      ctl sim serve
      ctl sim serve --world phases -- ctl run --until-full
      ctl sim serve --external s1
    """
    testbed, files = WatchedFiles.read(config, lambda on_table: load_testbed(config, on_table=on_table))
    ending = threading.Event()
    truth = make_world(testbed, world, seed, imperfections)
    if out.exists() and (out.is_dir() or not out.read_bytes().startswith(_HEADING.encode())):
        raise InputError(f"{out} exists, and ctl sim serve did not write it. Name another file with --out.")
    with ExitStack() as stack:
        stack.enter_context(on_signals(ending.set))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="chargectl-")))
        outside = _sensors(external or [], testbed)
        bench, emulated, in_place, _, take_sensors = stack.enter_context(
            served(testbed, truth, seed, folder, broker, external=outside, record=_fresh_rehearsal(config))
        )
        if program and not in_place and Path(program[0]).name == "ctl" and {"-c", "--config"} & set(program):
            raise InputError(
                "-c after the -- would bypass the emulators. Give it before: ctl sim serve -c FILE -- ..."
            )
        with writing(out) as file:
            file.write(_HEADING + as_toml(emulated))
        stack.callback(out.unlink, missing_ok=True)
        seen: dict[Path, str] = {}

        def follow_edits() -> None:
            nonlocal seen
            files.refresh()
            if seen != (seen := files.edited):
                try:
                    edited = load_testbed(config)
                    if (
                        edited.model_copy(update={"sensors": testbed.sensors}).model_dump()
                        != testbed.model_dump()
                    ):
                        raise InputError(
                            "Only an edit of its sensors is followed. For any other, start it again."
                        )
                    copy = take_sensors(edited, make_world(edited, world, seed, imperfections))
                    with writing(out) as file:
                        file.write(_HEADING + as_toml(copy))
                    warn(
                        f"It now has {counted(len(copy.sensors), 'sensor')}. Tell a daemon with: ctl reload",
                        "",
                    )
                except InputError as error:
                    warn(f"{config} has been edited, and ctl sim serve goes on as before. {error}")

        ports = {board.id: board.port for board in emulated.boards}
        lines = [
            f"Sensors report to {emulated.mqtt.url}",
            *(f'board "{board}" is {f"on {port}" if port else "emulated"}' for board, port in ports.items()),
        ]
        topics = {
            s: {"energy": energy_topic(testbed, s), "rf": power_topic(testbed, s)}
            for s in outside
            if s in testbed.sensor_ids
        }
        lines += [f'"{s}" is yours: read {t["rf"]}, and report to {t["energy"]}' for s, t in topics.items()]
        if program:
            for line in lines:
                warn(line, "")
            code = _run(program, out, emulated.mqtt.url, ending, follow_edits)
            if not any(wire.received for wire in bench.wires):
                warn(f"{program[0]} never used the emulated boards. It finds them through $CHARGECTL_CONFIG.")
        else:
            lines.append(f"Ready. In another terminal: ctl run -c {config if in_place else out}")
            places = {"config": str(out.absolute()), "broker": emulated.mqtt.url, "ports": ports}
            report(as_json, places | {"external": topics}, lines)
            told = None
            while not ending.wait(0.02):
                follow_edits()
                if told != (told := _transmitting(emulated, bench)):
                    warn(f"{time.strftime('%X')} transmitting: {told or 'none'}", "")
            code = 0
        levels = bench.levels()
        filled = (levels >= testbed.control.full_level).sum()
        on = sum(bench.powered())
        warn(
            f"In truth {filled} of {len(levels)} sensors were filled, with {counted(on, 'charger')} left on.",
            "",
        )
    raise typer.Exit(code or int(bool(program and on)))


def _fresh_rehearsal(config: Path) -> Path | None:
    """Its periods stay, but not what was learned of another world. None if the folder cannot be written."""
    with suppress(*STORAGE_ERRORS), closing(RecordWriter(folder := rehearsal_folder(config))) as record:
        record.forget_live()
        return folder
    return None


def _transmitting(testbed: Testbed, bench: Bench) -> str:
    chargers = zip(testbed.charger_ids, bench.powered(), bench.steps(), strict=True)
    return ", ".join(at_step(name, step) for name, on, step in chargers if on)


def _sensors(given: list[str], testbed: Testbed) -> list[str]:
    """An id may itself hold a comma."""
    lists = ([text] if text in testbed.sensor_ids else text.split(",") for text in given)
    return [name.strip() for names in lists for name in names]


def _run(
    program: list[str], config: Path, broker: str, ending: threading.Event, meanwhile: Callable[[], None]
) -> int:
    places = {"CHARGECTL_CONFIG": str(config.absolute()), "CHARGECTL_BROKER": broker}
    try:
        child = subprocess.Popen(program, env=os.environ | places)
    except OSError as error:
        raise InputError(
            f"{program[0]} cannot be run ({error.strerror}). Check its name and the PATH."
        ) from None
    while child.poll() is None:
        meanwhile()
        if ending.wait(0.05):
            child.terminate()
            child.wait()
    return child.returncode if child.returncode >= 0 else 1
