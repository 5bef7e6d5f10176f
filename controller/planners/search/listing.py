"""All permitted sets at once, for the planners that search among them."""

from chargectl.config.errors import InputError
from chargectl.controller.planners.problem import Problem
from chargectl.model.arrays import Bools, Floats
from chargectl.model.radio import Model

MAX_SETS = 1 << 18  # listing more takes longer than a usual budget
MAX_CELLS = 1 << 24  # sets x sensors: 128 MB of energies
_CELLS_A_SECOND = 4e6  # each second of budget makes a list of this many sets x sensors worth making
_LEAST_CELLS = 1 << 19  # a list this small is worth making on any budget: it holds the paper's 12 x 50
_FEW_CELLS = 1 << 13  # a list this small is quicker to score in every period than a climb is


def is_worth_listing(model: Model, sensors: int, budget_s: float) -> bool:
    """Whether a search should list every set, rather than climb from one set to the next."""
    return model.listing_cost(sensors) <= min(MAX_CELLS, max(_LEAST_CELLS, _CELLS_A_SECOND * budget_s))


def has_few_sets(model: Model) -> bool:
    """Whether to score every set afresh in each period, rather than climb."""
    return model.listing_cost(model.sensors) <= _FEW_CELLS


def listed_sets(problem: Problem) -> tuple[Bools, Floats]:
    """The permitted sets that give anything, and their energies."""
    sets, energy = problem.model.listing()
    keep = problem.limits.permits(sets) & energy.any(axis=1)
    return sets[keep], energy[keep]


def refuse_if_large(planner: str, set_count: int, sensors: int) -> None:
    if set_count > MAX_SETS or set_count * sensors > MAX_CELLS:
        raise InputError(
            f'The planner "{planner}" lists every set, and 2^{set_count.bit_length() - 1} sets for {sensors} '
            "sensors are too many. Use --planner refined, which lists none, or wgp."
        )
