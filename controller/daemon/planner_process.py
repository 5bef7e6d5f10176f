"""A plug-in planner in a process of its own.

On a thread, one long call into C would hold the interpreter's lock, and with it every limit and the stop.
"""

import ctypes
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import Any, cast

from chargectl.config.errors import InputError, PlannerError
from chargectl.controller.planners.guarded import Guarded
from chargectl.controller.planners.problem import Deadline, Planner, Problem, Schedule
from chargectl.controller.planners.registry import PLANNERS, MakePlanner, make_planner, planner_class
from chargectl.drivers import clock
from chargectl.model.radio import Model

_HUNG_AFTER_S = 60.0  # past its deadline; then it is ended, and started afresh
_NICENESS = 10  # on a single core, the control loop goes first
_PR_SET_PDEATHSIG = 1


@contextmanager
def planners_for_daemon() -> Iterator[MakePlanner]:
    """Their processes end with the block. Our own let go of the interpreter's lock, and need none."""

    def make(name: str, model: Model) -> Planner:
        if name in PLANNERS.built_in:
            return make_planner(name, model)
        planner_class(name, model)
        return processes.enter_context(closing(PlannerProcess(name)))

    with ExitStack() as processes:
        yield make


class PlannerProcess:
    """Call `plan` from one thread. A process that has ended is started again by the next call."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._running: tuple[subprocess.Popen[bytes], Connection] | None = self._start()
        self._model: Model | None = None  # that the process has, so that it is sent only once

    def plan(self, problem: Problem, deadline: Deadline) -> Schedule:
        process, channel = self._running = self._running or self._start()
        new_model, self._model = None if problem.model is self._model else problem.model, problem.model
        try:
            channel.send(
                (new_model, replace(problem, model=cast(Model, None)), clock.now() + deadline.left())
            )
            answered = channel.poll(max(deadline.left(), 0) + _HUNG_AFTER_S)
            answer: Schedule | PlannerError | None = channel.recv() if answered else None
        except (OSError, EOFError):
            self.close()
            raise PlannerError(self._name, f"ended its process, with the code {process.returncode}") from None
        if answer is None:
            self.close()
            raise PlannerError(self._name, f"had no answer {_HUNG_AFTER_S:g} s after its deadline")
        if isinstance(answer, PlannerError):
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
    """In a process that the daemon has started."""
    with suppress(AttributeError):  # on Linux it ends with the daemon even if it is in a long call
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != daemon:
        sys.exit()
    os.nice(_NICENESS)


def _serve(name: str, channel: Connection, daemon: int) -> None:
    yield_to_daemon(daemon)
    with suppress(InputError):  # ahead of the first period; the first call reports a failure
        PLANNERS.load(name)
    planner: Guarded | None = None
    model: Any = None
    with suppress(EOFError, OSError):
        while True:
            new_model, problem, end = channel.recv()
            model = new_model or model
            try:
                planner = planner or Guarded(name, PLANNERS.load(name))
                channel.send(planner.plan(replace(problem, model=model), Deadline(clock.now, end)))
            except PlannerError as error:
                channel.send(error)
            except InputError as error:
                channel.send(PlannerError(name, f"cannot be loaded: {error}"))


if __name__ == "__main__":
    _serve(sys.argv[1], Connection(int(sys.argv[2])), int(sys.argv[3]))
