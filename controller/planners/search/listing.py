"""All permitted sets at once, for the planners that search among them."""

from chargectl.config.errors import InputError
from chargectl.controller.planners.problem import Problem
from chargectl.model.arrays import Bools, Floats

MAX_SETS = 1 << 18  # listing more takes longer than a usual budget
MAX_CELLS = 1 << 24  # sets x sensors: 128 MB of energies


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
