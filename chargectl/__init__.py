"""Plans and switches the RF chargers of a wireless-power testbed.

    testbed = chargectl.load("testbed.toml")
    plan = chargectl.plan(testbed, planner="wgp", model="coherent")
    run = chargectl.simulate(testbed, planner=Mine, world="room", seed=1)
    table = chargectl.compare(testbed, planners=["wgp", Mine], world="room", repeats=20)

The names in `__all__` stay compatible, and the modules behind them may change. Each is imported when it is
first used, since an emergency stop has to import this package too.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from chargectl.config.errors import InputError, PlannerError
    from chargectl.config.schema import Testbed
    from chargectl.controller.library.comparing import compare
    from chargectl.controller.library.comparison import Comparison
    from chargectl.controller.library.loading import load
    from chargectl.controller.library.planning import Plan, plan
    from chargectl.controller.library.simulating import Run, simulate
    from chargectl.controller.planners.problem import Problem, Schedule
else:  # so that a type checker still catches a misspelt name

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module 'chargectl' has no attribute '{name}'")
        return getattr(import_module(f"chargectl.{_HOMES[name]}"), name)

    def __dir__():
        return __all__


__all__ = [
    "Comparison", "InputError", "Plan", "PlannerError", "Problem", "Run", "Schedule", "Testbed",
    "compare", "load", "plan", "simulate",
]  # fmt: skip

_HOMES = {
    "Comparison": "controller.library.comparison",
    "InputError": "config.errors",
    "Plan": "controller.library.planning",
    "PlannerError": "config.errors",
    "Problem": "controller.planners.problem",
    "Run": "controller.library.simulating",
    "Schedule": "controller.planners.problem",
    "Testbed": "config.schema",
    "compare": "controller.library.comparing",
    "load": "controller.library.loading",
    "plan": "controller.library.planning",
    "simulate": "controller.library.simulating",
}
