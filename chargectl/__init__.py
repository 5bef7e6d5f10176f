"""Plans and switches the RF chargers of a wireless-power testbed.

    testbed = chargectl.load("testbed.toml")
    plan = chargectl.plan(testbed, planner="wgp", model="coherent")
    run = chargectl.simulate(testbed, planner=Mine, world="room", seed=1)
    table = chargectl.compare(testbed, planners=["wgp", Mine], world="room", repeats=20)
    controller = chargectl.Controller(testbed)  # for a loop of your own

The names in `__all__` stay compatible, and the modules behind them may change. Each is imported when it is
first used, since an emergency stop has to import this package too.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from chargectl.config.errors import InputError, PlannerError
    from chargectl.config.schema import Testbed
    from chargectl.controller.experiments.compare import Comparison, compare
    from chargectl.controller.experiments.plan import plan
    from chargectl.controller.experiments.results import Plan
    from chargectl.controller.experiments.run import Run
    from chargectl.controller.experiments.simulate import simulate
    from chargectl.controller.experiments.sweep import layouts
    from chargectl.controller.library.controller import Controller, Period
    from chargectl.controller.library.load import load
    from chargectl.controller.planners.problem import Problem, Schedule
else:  # so that a type checker still catches a misspelt name

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module 'chargectl' has no attribute '{name}'")
        return getattr(import_module(f"chargectl.{_HOMES[name]}"), name)

    def __dir__():
        return __all__


__all__ = [
    "Comparison", "Controller", "InputError", "Period", "Plan", "PlannerError", "Problem", "Run", "Schedule",
    "Testbed", "compare", "layouts", "load", "plan", "simulate",
]  # fmt: skip

_HOMES = {
    "Comparison": "controller.experiments.compare",
    "Controller": "controller.library.controller",
    "InputError": "config.errors",
    "Period": "controller.library.controller",
    "Plan": "controller.experiments.results",
    "PlannerError": "config.errors",
    "Problem": "controller.planners.problem",
    "Run": "controller.experiments.run",
    "Schedule": "controller.planners.problem",
    "Testbed": "config.schema",
    "compare": "controller.experiments.compare",
    "layouts": "controller.experiments.sweep",
    "load": "controller.library.load",
    "plan": "controller.experiments.plan",
    "simulate": "controller.experiments.simulate",
}
