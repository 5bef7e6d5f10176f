"""Lowers a schedule's radiated energy and its number of relay switchings, without making it longer.

The order of the sets is a travelling salesman's path, found by nearest neighbour and improved by 2-opt.
"""

import numpy as np

from chargectl.controller.planners.problem import Deadline, Problem, Schedule, SetRun
from chargectl.controller.planners.refined.cover import Cover
from chargectl.controller.planners.search.set_sources import SetSource, spare_charger
from chargectl.model.arrays import Bools, Floats

_MARGIN = 1.5  # a charger is dropped only if each sensor is still promised this many times its need
_SAVING_W = 1e-9  # a smaller saving is rounding


def economise(cover: Cover, source: SetSource, eirp_w: Floats, deadline: Deadline) -> Cover:
    """Swap periods, one at a time, for sets that radiate less and still fill everyone."""
    row = 0
    while row < len(cover.counts) and not deadline.passed():
        if cover.counts[row]:
            on, share = source.cheapest(cover.short() + cover.shares[row], cover.sets[row])
            if on @ eirp_w < cover.sets[row] @ eirp_w - _SAVING_W:
                cover.counts[row] -= 1
                cover.add(on, share, 1)
                continue
        row += 1
    return cover.prune()


def thin_first(runs: list[SetRun], problem: Problem, deadline: Deadline) -> list[SetRun]:
    """Drop the chargers that the next period can do without, leaving every sensor a margin.

    A real period gives a little less than planned, so a schedule with no slack would keep growing.
    """
    asking = problem.only(problem.asking)
    model = asking.model
    gains = sure = Schedule(runs).gains(model)
    if model.estimated:  # a margin cannot be trusted where the sets' energies are in doubt
        sure = np.maximum(gains - model.forecast(np.array([run.on for run in runs]))[1], 0)
    later = np.array([run.periods for run in runs]) @ sure - sure[0]
    need, on = np.minimum(gains[0], _MARGIN * asking.missing - later), runs[0].on.copy()
    while on.sum() > 1 and not deadline.passed():
        if (spare := spare_charger(model, on, need, problem.eirp_w)) is None:
            break
        on[spare] = False
    if np.array_equal(on, runs[0].on):
        return runs
    return [run for run in (SetRun(on, 1), SetRun(runs[0].on, runs[0].periods - 1), *runs[1:]) if run.periods]


def order(runs: list[SetRun], start: Bools, deadline: Deadline) -> list[SetRun]:
    """The runs in an order that takes few switchings, from the set `start` to all off."""
    stops = np.array([start, *(run.on for run in runs), np.zeros_like(start)], np.float32)
    distance = stops @ (1 - stops).T + (1 - stops) @ stops.T
    tour, left = [0], list(range(1, len(runs) + 1))
    while left:
        tour.append(left.pop(int(distance[tour[-1], left].argmin())))
    path = np.array([*tour, len(runs) + 1])
    while not deadline.passed():
        tails, heads = path[:-1], path[1:]
        edges = distance[tails, heads]
        saving = np.triu(
            edges + edges[:, None] - distance[np.ix_(tails, tails)] - distance[np.ix_(heads, heads)], 1
        )
        first, last = divmod(int(saving.argmax()), len(edges))
        if saving[first, last] <= 0:
            break
        path[first + 1 : last + 1] = path[last:first:-1].copy()
    return [runs[stop - 1] for stop in path[1:-1]]
