"""Trying new settings in a process of their own.

Chargers are on meanwhile, and a user's planner may hang, crash or hold the interpreter's lock as it loads.
"""

import json
import os
import pickle
import subprocess
import sys
from collections.abc import Callable

from chargectl.config.errors import Fault, InputError
from chargectl.controller.daemon.planner_process import yield_to_daemon

TRIAL_S = 40.0  # with the change-over, this fits in the 90 s that systemd allows a reload


def problems_of(error: BaseException) -> tuple[str, ...]:
    if isinstance(error, InputError):
        return error.problems
    return (str(error) if isinstance(error, Fault) else f"Starting on it raised {error!r}.",)


def validate_in_subprocess(trial: Callable[[], None]) -> None:
    """Raises InputError with whatever `trial` raises, which must be fit to pickle."""
    cure = "Try it with: ctl check"
    try:
        result = subprocess.run(
            [sys.executable, "-P", "-m", __name__, str(os.getpid())],
            input=pickle.dumps(trial),
            capture_output=True,
            timeout=TRIAL_S,
            start_new_session=True,  # Ctrl-C is for the daemon
            check=False,
        )
        problems = json.loads(result.stdout)
    except subprocess.TimeoutExpired:
        problems = [f"The file or its planner had not loaded after {TRIAL_S:g} s. {cure}"]
    except ValueError:
        problems = [f"Loading the file or its planner ended the process (code {result.returncode}). {cure}"]
    except OSError as error:
        problems = [f"No process could be started to try the file ({error.strerror}). Ask again."]
    if problems:
        raise InputError(*problems)


def _serve(daemon: int) -> None:
    verdict, problems = os.dup(1), tuple[str, ...]()
    os.dup2(2, 1)  # what a planner prints must not spoil it
    yield_to_daemon(daemon)
    try:
        pickle.load(sys.stdin.buffer)()
    except BaseException as error:
        problems = problems_of(error)
    with os.fdopen(verdict, "w") as out:
        json.dump(problems, out)
    os._exit(0)  # a planner may have left a thread running


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
