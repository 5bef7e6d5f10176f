"""The evidence against a charger or a sensor, in words."""

from typing import TYPE_CHECKING

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.core.reachability import NoGain
from chargectl.controller.planners.sustain.outlook import Shortfall
from chargectl.controller.report.words import energy, power

if TYPE_CHECKING:  # `ctl plan` uses this file, and should not have to import the core.
    from chargectl.controller.core.core import Core


NO_EFFECT = "no charger has any effect: check their supply"
# A value is doubted after this many readings that are all alike, and as many periods of trying in vain.
# Readings alone would not do: a sensor may send several in each period, and some sets give it nothing.
_UNCHANGED_TRIES = 10


def why_dead(testbed: Testbed, knowledge: Knowledge) -> dict[int, str]:
    """The evidence against each charger that is taken for dead."""
    texts = {}
    for charger, (sensor, expected_w, observed_w, threshold_w) in knowledge.dead.items():
        seen = f"{observed_w * 1e6:.0f} µW"
        if not observed_w:
            seen = f"less than its threshold of {threshold_w * 1e6:.0f} µW"
        texts[charger] = (
            f"its energy does not arrive: with it on, {testbed.sensors[sensor].id} should get about "
            f"{expected_w * 1e6:.0f} µW and gets {seen}"
        )
    return texts


def why_unchanging(core: "Core") -> dict[int, str]:
    """For each sensor that is not empty, and whose readings are all alike although it should have gained."""
    estimates, reachability = core.estimates, core.reachability
    suspects = (estimates.unchanged >= _UNCHANGED_TRIES) & (estimates.reading > 0) & ~estimates.satisfied
    suspects &= (reachability.strikes >= _UNCHANGED_TRIES) | reachability.unreachable
    suspects &= reachability.should_show_a_gain(core.knowledge.noise_j) & (not core.outage.declared_for)
    return {
        sensor: (
            f"its value has not changed at all in {estimates.unchanged[sensor] + 1} readings, though it was "
            "being charged. Its gateway may be repeating a cached value, as Zigbee2MQTT does beside fields "
            "that change. Watch the field with ctl listen, and have the device report it. "
            "If the value is true, no power reaches the sensor"
        )
        for sensor in np.flatnonzero(suspects).tolist()
    }


def why_unreachable(core: "Core", sensor: int) -> str:
    if unchanging := why_unchanging(core).get(sensor):
        return unchanging
    evidence = core.reachability.evidence.get(sensor, "it gained nothing before the daemon was restarted")
    if not isinstance(evidence, NoGain):
        return why_unfillable(evidence, core.testbed.control.period_s)
    return (
        f"it gained under {energy(evidence.least_j)} in {evidence.periods} periods of trying "
        f"({evidence.probes} with sets picked for it alone), where the model expected "
        f"{energy(evidence.expected_j)}"
    )


def why_short(shortfall: Shortfall, period_s: float) -> str:
    """A phrase to follow the sensor's name, such as "uses 9 µW and can get at most 4 µW"."""
    uses, at_most = power(shortfall.uses / period_s), power(shortfall.at_most / period_s)
    if shortfall.at_most < shortfall.uses:
        return f"uses {uses} and can get at most {at_most}"
    return (
        f"uses {uses}, and could get {at_most} by itself, but beside the sensors that are kept alive "
        f"it would raise the load to {shortfall.load_with:.2f}"
    )


def why_unfillable(reason: Shortfall | str, period_s: float) -> str:
    return reason if isinstance(reason, str) else f"it {why_short(reason, period_s)}"


def why_unserved(core: "Core") -> dict[int, str]:
    """The reason for each sensor that is unreachable, or that overload leaves out."""
    unreachable = np.flatnonzero(core.reachability.unreachable).tolist()
    period_s = core.testbed.control.period_s
    reasons = {sensor: why_unreachable(core, sensor) for sensor in unreachable}
    return reasons | {sensor: why_unfillable(short, period_s) for sensor, short in core.given_up.items()}
