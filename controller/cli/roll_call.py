"""What commands show while they wait for the sensors."""

import numpy as np

from chargectl.config.errors import Fault
from chargectl.config.schema import Testbed
from chargectl.controller.bench.listening import best_outcomes, roll_call_s
from chargectl.controller.cli.output import progress, warn
from chargectl.controller.report.words import duration, some
from chargectl.drivers.telemetry.reader import MessageOutcome
from chargectl.model.arrays import Floats


def roll_call(testbed: Testbed, seconds: float | None) -> tuple[dict[int, MessageOutcome], float]:
    """Listen with a progress bar. Returns each sensor's best outcome, and the seconds that were allowed."""
    count, seconds = len(testbed.sensors), roll_call_s(testbed) if seconds is None else seconds
    with progress(f"Listening for up to {duration(seconds)}", count) as show:
        heard = best_outcomes(
            testbed,
            seconds=seconds,
            warn=warn,
            on_count=lambda fresh: show(fresh, f"{fresh} of {count} sensors"),
        )
    return heard, seconds


def live_energies(testbed: Testbed, seconds: float | None) -> Floats:
    """Each sensor's joules, or NaN if it is not heard. An old reading will do, since this only plans."""
    heard, seconds = roll_call(testbed, seconds)
    known = {sensor: outcome for sensor, outcome in heard.items() if outcome.energy_j is not None}
    if not known:
        raise Fault(f"No sensor reported within {duration(seconds)}. See what arrives with: ctl listen")
    if old := [testbed.sensor_ids[sensor] for sensor, outcome in known.items() if outcome.kind != "fresh"]:
        warn(
            f"only a retained, old or too coarse reading came from {some(old)}. "
            "The daemon would not charge on it."
        )
    return np.array([known[s].energy_j if s in known else np.nan for s in range(len(testbed.sensors))])
