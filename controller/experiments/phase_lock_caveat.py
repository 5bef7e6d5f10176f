"""The caveat on a plan by Eq. 2 for chargers that are probably not phase-locked."""

from collections.abc import Mapping
from typing import Any

from chargectl.config.schema import Testbed
from chargectl.controller.report.words import counted, power, some

_BUDGET_SHARE = 0.25  # added powers are quick to plan for


def with_added_powers(testbed: Testbed) -> Testbed:
    control = testbed.control.model_copy(update={"plan_budget_s": _BUDGET_SHARE * testbed.control.budget_s})
    radio = testbed.radio.model_copy(update={"model": "additive"})
    return testbed.model_copy(update={"control": control, "radio": radio})


def caveat(added: Mapping[str, Any]) -> tuple[dict[str, Any], str]:
    """Takes the JSON of the plan for added powers, and returns its main figures and the caveat's text."""
    if added["goal"] == "sustain":
        figures = {key: added[key] for key in ("sustainable", "load", "radiated_w")}
        load = "some sensor gets nothing" if added["load"] is None else f"the load is {added['load']:.2f}"
        outcome = f"{load}, and " + (
            f"{power(added['radiated_w'])} is radiated"
            if added["sustainable"]
            else "not all can be kept alive"
        )
    else:
        figures = {
            "periods": len(added["periods"]),
            "complete": added["complete"],
            "unreachable": added["unreachable"],
        }
        outcome = f"it takes {counted(len(added['periods']), 'period')}"
        if added["unreachable"]:
            outcome += f", and {some(added['unreachable'])} cannot be filled"
    return figures, (
        f"This assumes phase-locked chargers, which TX91501s probably are not. If their powers just add, "
        f"{outcome} (see --model additive). ctl calibrate or ctl run finds out which is so."
    )
