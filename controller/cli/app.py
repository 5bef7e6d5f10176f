"""The list of commands, and the parser for the one that is asked for."""

from importlib import import_module
from typing import Annotated

import typer

# Each is a module in `commands` with a function `command`. Only the one that is asked for is imported.
COMMANDS = (
    "demo", "init", "check", "place", "plan", "run", "compare", "reload", "off", "stop", "resume",
    "status", "why", "hold", "forget",
    "ports", "listen", "selftest", "calibrate", "room", "bridge", "export", "replay", "sim run",
    "sim compare", "sim serve", "sim sweep",
)  # fmt: skip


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

    Exit codes: 0 done, 1 a fault while running, 2 bad usage or input, 3 some sensor cannot be filled
    or kept alive.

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
        command = import_module(f"chargectl.controller.cli.commands.{name.replace(' ', '_')}").command
        (sim if " " in name else app).command(name.split()[-1])(command)
    if sim.registered_commands:
        app.add_typer(sim, name="sim")
    return app
