"""The two linear programs of keeping sensors alive, over all sets. They share nothing with the planner."""

import highspy
import numpy as np

from chargectl.model import build


def _solve(testbed, model, drains_uw, radiation):
    sets, energy = model.listing()
    permitted = build.set_limits(testbed).permits(sets)
    energy = np.minimum(energy[permitted], build.capacities(testbed) - build.floors(testbed))
    supply = energy / (np.array(drains_uw) * 1e-6 * testbed.control.period_s)
    highs, count = highspy.Highs(), len(supply)
    highs.silent()
    highs.addVars(count, np.zeros(count), np.full(count, np.inf))
    every = np.arange(count, dtype=np.int32)
    highs.changeColsCost(
        count, every, sets[permitted] @ build.eirps(testbed) if radiation else np.ones(count)
    )
    for column in supply.T:
        highs.addRow(1, np.inf, count, every, column)
    if radiation:
        highs.addRow(0, 1, count, every, np.ones(count))
    highs.run()
    return highs.getObjectiveValue()


def load_of(testbed, model, drains_uw):
    return _solve(testbed, model, drains_uw, radiation=False)


def least_radiation(testbed, model, drains_uw):
    return _solve(testbed, model, drains_uw, radiation=True)


def drains_at(load, testbed, model, seed):
    """In µW: log-normal with a spread of 0.5, and scaled to that load."""
    drains_uw = np.random.default_rng([seed, 2]).lognormal(0, 0.5, len(testbed.sensors))
    return (drains_uw * load / load_of(testbed, model, drains_uw)).tolist()
