"""Runs trials on all cores.

It uses loky, which sends a notebook's classes by value, and does not run the user's script again as
multiprocessing would.
"""

import os
import signal
from collections.abc import Callable, Iterator, Sequence
from pickle import PicklingError
from typing import TypeVar

from chargectl.config.errors import Fault, InputError

Trial = TypeVar("Trial")
Outcome = TypeVar("Outcome")

_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}  # or the workers fight for the cores
_IDLE_S = 60  # an idle worker ends by itself after this long, in case we were killed


def in_parallel(
    run: Callable[[Trial], Outcome], trials: Sequence[Trial], jobs: int | None
) -> Iterator[Outcome]:
    """Yields the outcomes in the trials' order. One job runs in this process, where a debugger can follow."""
    if jobs == 1:
        yield from map(run, trials)
        return
    import loky

    pool = loky.ProcessPoolExecutor(
        max_workers=min(jobs or loky.cpu_count(), len(trials)),
        timeout=_IDLE_S,
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
        env=_ONE_THREAD | {name: os.environ[name] for name in _ONE_THREAD if name in os.environ},
    )
    try:
        for future in [pool.submit(run, trial) for trial in trials]:
            yield future.result()
    except PicklingError as error:
        raise InputError(
            "A planner cannot be sent to the other cores, since its class refers to something like an open "
            "file or a lock. Make that in its __init__, or use jobs=1."
        ) from error
    except loky.BrokenProcessPool as error:
        raise Fault(
            "A process ended in the middle of a run. A planner may have crashed it, or memory ran out. "
            "With one job (--jobs 1, or jobs=1) it shows where."
        ) from error
    finally:
        pool.shutdown(kill_workers=True)
