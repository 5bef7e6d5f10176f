"""`ctl`: finds the command, and turns every error into a message and an exit code."""

import atexit
import gc
import os
import sys
import warnings
from importlib import import_module
from typing import Annotated

import typer

from chargectl.config.errors import Fault, InputError, PlannerError
from chargectl.controller.cli.output import emit, warn

# Each is a module here with a function `command`. Only the one that is asked for is imported.
COMMANDS = (
    "demo", "init", "check", "plan", "run", "reload", "off", "stop", "resume",
    "status", "why", "hold", "forget",
    "ports", "listen", "selftest", "calibrate", "room", "bridge", "export", "replay", "sim run",
    "sim compare", "sim serve", "sim sweep",
)  # fmt: skip
_YOUNG_OBJECTS = 50_000  # between two collections: more than a short command makes in all


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"chargectl {version('chargectl')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    """Plan and switch the RF chargers of a wireless-power testbed.

    Exit codes: 0 done, 1 a fault while running, 2 bad usage or input, 3 some sensor cannot be filled.

    \b
    Example:
      ctl demo
    """


def _simulate() -> None:
    """Try a testbed with no hardware.

    \b
    Example:
      ctl sim run --world phases
    """


def make_app(arguments: list[str]) -> typer.Typer:
    asked = [name for name in COMMANDS if name.split() == arguments[: len(name.split())]]
    app, sim = (
        typer.Typer(
            callback=callback,
            no_args_is_help=True,
            add_completion=not asked,  # its options come before any command, and are slow to build
            rich_markup_mode=None,
            pretty_exceptions_enable=False,
            context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
        )
        for callback in (_root, _simulate)
    )
    for name in asked or COMMANDS:
        command = import_module(f"chargectl.controller.cli.{name.replace(' ', '_')}").command
        (sim if " " in name else app).command(name.split()[-1])(command)
    if sim.registered_commands:
        app.add_typer(sim, name="sim")
    return app


def main() -> None:
    # Our matrices are small, and a control loop cannot afford BLAS threads that spin on every core.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # looking for them takes longer than planning
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    warnings.showwarning = lambda message, *_: warn(str(message))
    try:
        gc.disable()  # imports make no garbage, and scanning them is a tenth of a short command's time
        app = make_app(sys.argv[1:])
        gc.freeze()
        gc.enable()
        if sys.argv[1:2] in (["stop"], ["off"], ["plan"]):  # which import much of what they need only now
            gc.set_threshold(_YOUNG_OBJECTS)
        if sys.argv[1:2] in (["stop"], ["off"]):  # with no user's planner, no garbage has a file to close
            atexit.register(gc.freeze)
        app(prog_name="ctl")
    except InputError as error:
        _fail(error.problems, 2)
    except PlannerError as error:
        for line in error.trace.splitlines():
            warn(line, "")
        _fail([f"{error} Mend it, or choose another with --planner."], 1)
    except Fault as error:
        _fail(error.args, 1)
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        if os.environ.get("CHARGECTL_DEBUG"):
            raise
        cure = (
            "Check the path and its permissions"
            if isinstance(error, OSError)
            else "This is a bug in chargectl or a plug-in"
        )
        _fail([f"{type(error).__name__}: {error}. {cure}; CHARGECTL_DEBUG=1 shows where it happened."], 1)


def _fail(problems: "tuple[str, ...] | list[str]", code: int) -> None:
    for problem in problems:
        warn(problem, "error")
    if "--json" in sys.argv:
        emit({"errors": list(problems)})
    sys.exit(code)
