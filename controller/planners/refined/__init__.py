"""WGP's schedule, improved until the budget ends or a lower bound is met."""

from chargectl.controller.planners.refined.planner import Refined

__all__ = ["Refined"]
