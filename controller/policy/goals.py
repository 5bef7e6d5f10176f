"""The policy for a testbed's goal."""

from chargectl.config.schema import Testbed
from chargectl.controller.planners.registry import MakePlanner, make_planner
from chargectl.controller.policy.fill import Fill
from chargectl.controller.policy.policy import Policy
from chargectl.controller.policy.sustain import Sustain


def make_policy(testbed: Testbed, seed: int = 0, make: MakePlanner = make_planner) -> Policy:
    return (Sustain if testbed.control.goal == "sustain" else Fill)(testbed, seed, make)
