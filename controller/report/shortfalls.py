"""Why a sensor cannot get all that it uses, in words."""

from chargectl.controller.planners.sustain.outlook import Shortfall
from chargectl.controller.report.words import power


def why_short(shortfall: Shortfall, period_s: float) -> str:
    """What follows the sensor's name."""
    uses, at_most = power(shortfall.uses / period_s), power(shortfall.at_most / period_s)
    if shortfall.at_most < shortfall.uses:
        return f"uses {uses} and can get at most {at_most}"
    return (
        f"uses {uses}, and could get {at_most} by itself, but beside the sensors that are kept alive "
        f"it would raise the load to {shortfall.load_with:.2f}"
    )


def in_words(reason: Shortfall | str, period_s: float) -> str:
    return reason if isinstance(reason, str) else f"it {why_short(reason, period_s)}"
