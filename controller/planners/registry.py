"""Planners by name: ours, those that other packages add, and those in a user's file."""

from collections.abc import Callable

from chargectl.config.plugins import Plugins
from chargectl.controller.planners.checked import CheckedPlanner
from chargectl.controller.planners.problem import Planner, abilities_of
from chargectl.controller.planners.search.listing import refuse_if_large
from chargectl.model.radio import Model

MakePlanner = Callable[[str, Model], Planner]

PLANNERS = Plugins(
    "planner",
    {
        "refined": "chargectl.controller.planners.refined:Refined",
        "wgp": "chargectl.controller.planners.wgp:Wgp",
        "greedy": "chargectl.controller.planners.baselines.greedy:Greedy",
        "balanced": "chargectl.controller.planners.baselines.greedy:Balanced",
        "genetic": "chargectl.controller.planners.baselines.genetic:Genetic",
        "exact": "chargectl.controller.planners.baselines.exact:Exact",
        "random": "chargectl.controller.planners.baselines.random:Random",
        "thermostat": "chargectl.controller.planners.baselines.thermostat:Thermostat",
        "all-on": "chargectl.controller.planners.baselines.all_on:AllOn",
    },
    method="plan",
)


def make_planner(name: str, model: Model) -> Planner:
    return CheckedPlanner(name, planner_class(name, model))


def planner_class(name: str, model: Model) -> type[Planner]:
    """Refuses one that could not handle a model of this size."""
    kind: type[Planner] = PLANNERS.load(name)
    if abilities_of(kind).lists_all_sets:
        refuse_if_large(name, model.set_count(), model.sensors)
    return kind
