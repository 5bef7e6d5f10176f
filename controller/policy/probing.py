"""Sets to try for a sensor that the plan does nothing for.

Alternate probes use Thompson sampling: they are the best set in one of the rooms that the learner holds
possible. The probes between those rely on the model as little as they can.
"""

from dataclasses import replace

import numpy as np

from chargectl.controller.core.messages import Proposal
from chargectl.controller.planners.problem import Problem
from chargectl.controller.planners.search.reach import best_set
from chargectl.controller.policy.policy import PlanRequest
from chargectl.model.arrays import Bools, Floats
from chargectl.model.learning.learner import Learner
from chargectl.model.limits import SetLimits

_RESCUES = 10  # a sensor that is given up gets about this many trials while its store runs down
_TURNS = 3  # each cycle tries two single chargers, and then many together
_RANDOM_SHARE = 0.6  # that last set has this share of the chargers, or all of them in the first cycle


def with_probes(
    proposal: Proposal, request: PlanRequest, learner: Learner, *, stuck: Bools, seed: int
) -> Proposal:
    """The proposal, or a trial in its place. `stuck` are the sensors for which the planner found nothing.

    A trial is chosen with every charger at phase step 0, so it must not inherit the planner's steps.
    """
    situation = request.situation
    if request.retest is not None:
        return replace(proposal, on=np.arange(len(proposal.on)) == request.retest, steps=None, by="probe")
    starving = stuck if stuck.any() else situation.starving
    if not starving.any() or (situation.probed_last and not stuck.any()):
        return proposal
    sensor = int(np.where(starving, situation.probes, np.inf).argmin())
    strength = learner.links.powers(sensor=sensor)
    attempt = int(situation.probes[sensor] if strength.any() else situation.probes.sum())
    # Probes may use a charger that seems dead, which is also how it gets cleared.
    limits = situation.limits.without(situation.unable_to_probe)
    # Where powers add, the best set in every room is the planner's own, so it is not worth a turn.
    cycle, believing = divmod(attempt, 2) if learner.shared.coherent else (attempt, False)
    on = best_set(learner.model().one_room(cycle), limits, sensor)[0] if believing else np.zeros(0, bool)
    if not on.any():
        on = _probe(strength, cycle, limits, np.random.default_rng([seed, situation.period]))
    if not on.any() and situation.availability.is_whole and not situation.availability.resting.any():
        reason = "the limits allow no charger to be on"
        return replace(proposal, hopeless=dict.fromkeys(np.flatnonzero(starving).tolist(), reason))
    return replace(proposal, on=on, steps=None, by="probe", probe_for=sensor)


def with_rescue(proposal: Proposal, request: PlanRequest, problem: Problem, learner: Learner) -> Proposal:
    """The proposal, or a trial for a sensor that is given up as beyond reach, since the model may be wrong.

    It gets one each time that it loses another share of its store, so a true loss costs only a few.
    The window for each is two periods wide, since the first may follow a probe and be passed over.
    """
    situation = request.situation
    if situation.probed_last or proposal.by == "probe" or not situation.availability.is_whole:
        return proposal
    for sensor, shortfall in (proposal.given_up or {}).items():
        share_j = (problem.capacity[sensor] - problem.floor[sensor]) / _RESCUES
        left_j = problem.stored[sensor] - problem.floor[sensor]
        if shortfall.at_most < shortfall.uses < left_j and left_j % share_j < 2 * shortfall.uses:
            limits = situation.limits.without(situation.unable_to_probe)
            on = best_set(learner.model().one_room(situation.period), limits, sensor)[0]
            if not on.any():
                on = limits.trim(np.ones_like(on), learner.links.powers(sensor=sensor))
            return replace(proposal, on=on, steps=None, by="probe", probe_for=sensor)
    return proposal


def _probe(strength: Floats, attempt: int, limits: SetLimits, rng: np.random.Generator) -> Bools:
    """Mostly single chargers, the likeliest first, since one wave alone cannot cancel.

    `strength` is each charger's power at the sensor by the geometry.
    """
    usable = np.flatnonzero(limits.addable(np.zeros(len(strength), bool)))
    on = np.zeros(len(strength), bool)
    if not len(usable):
        return on
    ranked = usable[np.argsort(-strength[usable], kind="stable")]
    cycle, turn = divmod(attempt, _TURNS)
    if turn < _TURNS - 1:
        on[ranked[((_TURNS - 1) * cycle + turn) % len(ranked)]] = True
    else:
        on[ranked] = rng.random(len(ranked)) < (_RANDOM_SHARE if cycle else 1.0)
        on[ranked[0]] = True
    return limits.trim(on, strength)
