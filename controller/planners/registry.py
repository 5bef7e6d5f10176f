"""Planners by name: ours, and those that other packages add."""

from config.plugins import Plugins
from controller.planners.listing import refuse_if_large
from controller.planners.problem import Planner
from model.radio import Model

PLANNERS = Plugins(
    "planner",
    {
        "refined": "controller.planners.refined:Refined",
        "wgp": "controller.planners.wgp:Wgp",
        "greedy": "controller.planners.greedy:Greedy",
        "balanced": "controller.planners.balanced:Balanced",
        "genetic": "controller.planners.genetic:Genetic",
        "exact": "controller.planners.exact:Exact",
        "random": "controller.planners.random:Random",
        "all-on": "controller.planners.all_on:AllOn",
    },
)


def make_planner(name: str, model: Model) -> Planner:
    planner: Planner = PLANNERS.load(name)()
    if getattr(planner, "lists_all_sets", False):
        refuse_if_large(name, model.set_count(), model.sensors)
    return planner
