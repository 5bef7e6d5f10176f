"""`ctl`: runs the command, and turns every error into a message and an exit code."""

import atexit
import gc
import os
import sys
import warnings

from chargectl.config.errors import Fault, InputError, PlannerError
from chargectl.controller.cli.output import emit, warn

_YOUNG_OBJECTS = 50_000  # new objects between two garbage collections: more than a short command makes


def main() -> None:
    # Our matrices are small, and a control loop cannot afford BLAS threads that spin on every core.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # looking for them takes longer than planning
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    warnings.showwarning = lambda message, *_: warn(str(message))
    try:
        gc.disable()  # imports make no garbage, and scanning them is a tenth of a short command's time
        from chargectl.controller.cli.app import make_app

        app = make_app(sys.argv[1:])
        gc.freeze()
        gc.enable()
        if sys.argv[1:2] in (["stop"], ["off"], ["plan"]):  # these do most of their importing only now
            gc.set_threshold(_YOUNG_OBJECTS)
        # These load no user's planner, so no garbage has a file to close: skip the collection at exit.
        if sys.argv[1:2] in (["stop"], ["off"]):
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
