"""Validating new settings before a reload takes them up.

That is done in a process of its own, because chargers are on meanwhile, and a user's planner may hang, crash
or hold the interpreter's lock as it loads.
"""

import json
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from chargectl.config.errors import Fault, InputError
from chargectl.config.folders import state_folder
from chargectl.config.schema import Testbed
from chargectl.controller.daemon.planner_process import yield_to_daemon

TRIAL_S = 40.0  # with the change-over, this fits in the 90 s that systemd allows a reload
_REDIS_KEYS = ("redis_url", "password_file", "password_env", "lease_s")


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
    answer_fd, problems = os.dup(1), tuple[str, ...]()
    os.dup2(2, 1)  # what a planner prints must not spoil the answer
    yield_to_daemon(daemon)
    try:
        pickle.load(sys.stdin.buffer)()
    except BaseException as error:
        problems = problems_of(error)
    with os.fdopen(answer_fd, "w") as out:
        json.dump(problems, out)
    os._exit(0)  # a planner may have left a thread running


def refuse_what_needs_a_restart(config: Path, old: Testbed, new: Testbed) -> None:
    """Refuse a move of the state folder or the lease, which hold the stops, limits and learned model."""
    problems, cure = [], "A reload cannot do that. Undo it, or restart the daemon"
    old_folder, new_folder = (state_folder(config, each.name, each.store.dir) for each in (old, new))
    if old_folder.resolve() != new_folder.resolve():
        problems.append(
            f"The state folder would move from {old_folder} to {new_folder}. {cure}, "
            "and move the folder meanwhile to keep what it holds."
        )
    if old.store.redis_url or new.store.redis_url:
        keys = [f"[store] {key}" for key in _REDIS_KEYS if getattr(old.store, key) != getattr(new.store, key)]
        if keys := keys + ["name"] * (old.name != new.name):
            problems.append(
                f"The lock in Redis would change, by {', '.join(keys)}. {cure} and every standby."
            )
    if problems:
        raise InputError(*problems)


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
