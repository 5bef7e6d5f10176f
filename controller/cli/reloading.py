"""Taking up the testbed file again, with the same options laid over it."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from chargectl.config.errors import InputError
from chargectl.config.schema import Testbed, split_address
from chargectl.controller.cli.assembly import Assembly
from chargectl.controller.cli.loading import all_cautions, folder_of
from chargectl.controller.daemon.lasting import needs_a_restart
from chargectl.controller.daemon.loop import Loop
from chargectl.controller.daemon.planner_process import planners_for_daemon
from chargectl.controller.daemon.reload.edited_files import WatchedFiles
from chargectl.controller.daemon.reload.validation import problems_of
from chargectl.controller.daemon.service import Service
from chargectl.controller.policy.goals import make_policy
from chargectl.controller.web.server import Server, listen_on

log = logging.getLogger(__name__)

Load = Callable[..., Testbed]  # takes `on_table`, and is fit to pickle


def read(config: Path, load: Load) -> tuple[Testbed, WatchedFiles]:
    sources = WatchedFiles(config)
    testbed = load(on_table=sources.add_table)
    sources.add_planner(testbed)
    return testbed, sources


def run_with_reloads(assembly: Assembly, service: Service, load: Load, planners: ExitStack) -> None:
    """`planners` holds the processes of the planner that is in use."""
    reloader = assembly.reloader
    config = reloader.sources.config

    def take_up() -> list[str]:
        """The files may have changed again since their trial, so the old settings are kept at hand."""
        old = service.loop.components.planning.policy
        service.close(reloading=True)
        with ExitStack() as new_planners:
            try:
                testbed, sources = read(config, load)
                _refuse_a_move(config, old.testbed, testbed)
                make = new_planners.enter_context(planners_for_daemon())
                assembly.reopen(service, make_policy(testbed, make=make))
            except Exception as error:
                if not service.between_loops:
                    raise
                assembly.reopen(service, old)
                raise InputError(*problems_of(error)) from None
            planners.close()
            planners.enter_context(new_planners.pop_all())
        reloader.sources = sources
        for caution in (cautions := list(all_cautions(config, testbed))):
            log.warning("%s", caution)
        return cautions

    reloader.trial = lambda: partial(_try, config, load, service.loop.components.planning.policy.testbed)
    reloader.run(take_up)


def _try(config: Path, load: Load, running: Testbed) -> None:
    """All of a start that touches nothing of the running daemon's."""
    testbed = load()
    _refuse_a_move(config, running, testbed)
    _refuse_a_taken_port(running.http.listen, testbed.http.listen)
    Server(testbed.http)
    assembly = Assembly(folder_of(config, testbed))
    with assembly.emulators:
        Loop(assembly.components(make_policy(testbed)))


def _refuse_a_move(config: Path, old: Testbed, new: Testbed) -> None:
    changes = needs_a_restart(old, new, old_folder=folder_of(config, old), new_folder=folder_of(config, new))
    if problems := list(changes):
        raise InputError(*problems)


def _refuse_a_taken_port(old: str, new: str) -> None:
    """A start puts up with one, but a reload would give up a dashboard that works, and its stop button."""
    if new in ("off", old):
        return
    host, port = split_address(new)
    is_ours = old != "off" and port == split_address(old)[1]  # then only the host can be tried
    try:
        listen_on(host, 0 if is_ours else port).close()
    except OSError as error:
        cause = str(error.strerror).split(" (")[0]
        raise InputError(
            f"There can be no dashboard on {new}: {cause}. Free that port, or change [http] listen."
        ) from None
