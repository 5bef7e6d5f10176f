"""A plug-in planner in a process of its own.

On a thread, one long call into C would hold the interpreter's lock, and with it every limit and the stop.
So the daemon never even imports it.
"""

import ctypes
import os
import resource
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, cast

from chargectl.config.errors import InputError, PlannerError
from chargectl.controller.planners.checked import CheckedPlanner
from chargectl.controller.planners.problem import Deadline, Planner, Problem, Schedule, abilities_of
from chargectl.controller.planners.registry import PLANNERS, MakePlanner, make_planner, planner_class
from chargectl.drivers import clock
from chargectl.model.radio import Model

_HUNG_AFTER_S = 60.0  # a planner that is this far past its deadline is killed, and started afresh
_NICENESS = 10  # on a single core, the control loop goes first
_MEMORY_SHARE = 0.5  # a planner that asks for more of the machine's memory gets a MemoryError
_PR_SET_PDEATHSIG = 1


@contextmanager
def planners_for_daemon(hung_after_s: float | None = _HUNG_AFTER_S) -> Iterator[MakePlanner]:
    """Gives a maker of planners, which runs each plug-in in a process that ends with the block.

    The built-in planners release the interpreter's lock, so they need no process.
    """

    def make(name: str, model: Model) -> Planner:
        if name in PLANNERS.built_in:
            return make_planner(name, model)
        return processes.enter_context(closing(PlannerProcess(name, model, hung_after_s)))

    with ExitStack() as processes:
        yield make


class PlannerProcess:
    """Call `plan` from one thread. A process that has ended is started again by the next call."""

    def __init__(self, name: str, model: Model, hung_after_s: float | None = _HUNG_AFTER_S) -> None:
        """Waits until the planner has loaded, and raises InputError if it does not."""
        self._name, self._hung_after_s = name, hung_after_s
        self._running: tuple[subprocess.Popen[bytes], Connection] | None = None
        self._model: Model | None = None  # the model that the process has, so that it is sent only once
        try:
            self.abilities = self._ask(model, None, 0.0)
        except (InputError, PlannerError) as error:
            self.close()
            raise InputError(str(error)) from None

    def plan(self, problem: Problem, deadline: Deadline) -> Schedule:
        try:
            answer = self._ask(
                problem.model, replace(problem, model=cast(Model, None), lasting=None), deadline.left()
            )
        except InputError as error:
            raise PlannerError(self._name, f"cannot be loaded: {error}") from None
        return cast(Schedule, answer)

    def _ask(self, model: Model, problem: Problem | None, left_s: float) -> object:
        """With no problem, the process only loads the planner and answers with its abilities."""
        process, channel = self._running = self._running or self._start()
        new_model, self._model = None if model is self._model else model, model
        try:
            channel.send((new_model, problem, clock.now() + left_s))
            if not channel.poll(self._hung_after_s and max(left_s, 0) + self._hung_after_s):
                self.close()
                raise PlannerError(self._name, f"had no answer {self._hung_after_s:g} s after its deadline")
            answer = channel.recv()
        except (OSError, EOFError):
            self.close()
            raise PlannerError(self._name, f"ended its process, with the code {process.returncode}") from None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def close(self) -> None:
        running, self._running, self._model = self._running, None, None
        if running:
            running[0].kill()
            running[0].wait()

    def _start(self) -> "tuple[subprocess.Popen[bytes], Connection]":
        ours, theirs = socket.socketpair()
        with theirs:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, self._name, str(theirs.fileno()), str(os.getpid())],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=2,  # what it prints must not spoil --json
                start_new_session=True,  # Ctrl-C is for the daemon
            )
        return process, Connection(ours.detach())


def yield_to_daemon(daemon: int) -> None:
    """Make this child process end with the daemon, and leave it the CPU and the memory that it needs."""
    with suppress(AttributeError):  # on Linux it ends with the daemon even if it is in a long call
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != daemon:
        sys.exit()
    os.nice(_NICENESS)
    most_bytes = int(_MEMORY_SHARE * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError):  # a lower limit is in force already
        resource.setrlimit(resource.RLIMIT_DATA, (most_bytes, most_bytes))
    with suppress(OSError):  # if memory runs out all the same, Linux is to kill this and not the daemon
        Path("/proc/self/oom_score_adj").write_text("1000")


def _serve(name: str, channel: Connection, daemon: int) -> None:
    yield_to_daemon(daemon)
    kind: type[Planner] | None = None
    planner: CheckedPlanner | None = None
    model: Any = None
    with suppress(EOFError, OSError):
        while True:
            new_model, problem, end = channel.recv()
            model = new_model or model
            try:
                kind = kind or planner_class(name, model)
                if problem is None:
                    channel.send(abilities_of(kind))
                else:
                    planner = planner or CheckedPlanner(name, kind)
                    channel.send(planner.plan(replace(problem, model=model), Deadline(clock.now, end)))
            except (InputError, PlannerError) as error:
                channel.send(error)


if __name__ == "__main__":
    _serve(sys.argv[1], Connection(int(sys.argv[2])), int(sys.argv[3]))
