"""Whether the chargers interfere or add: a Bayes factor, with checks that the observations could tell."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from chargectl.model.arrays import Bools
from chargectl.model.learning.learner import Learner
from chargectl.model.learning.likelihood import WORST_JITTER_S

_LIKELY = 3.0  # interference must lead by this many nats
_CLEAR = 6.0  # either verdict is sure if it has this many more than it needs
_ENOUGH_TO_BE_SURE = 4  # observations in which interference would have shown
_VISIBLE_SD = 3.0
_UNPLACED_OBSERVATIONS = 3  # with no geometry, one set says something only beside others
# Repeats of a set are compared if the higher is _COMPARED_SD times the noise. They disagree if they differ by
# the share _SAME and _DIFFERENT_SD times the noise. The room is unstable if _OFTEN of the sets disagree.
_COMPARED_SD, _SAME, _DIFFERENT_SD, _OFTEN = 10, 0.2, 4, 0.25
# Jitter of more than this share of a typical span's charging time can pass for any verdict. It passes for
# interference sooner, since free phases can absorb it.
_MISTIMED, _MISTIMED_AS_INTERFERENCE = 0.15, 0.075
_ONE_SET = 0.05  # a span counts as one set's if the next set had less than this share of its time


class InterferenceFinding(NamedTuple):
    kind: str  # interfere, add, unstable or undecided
    sure: bool
    telling: int  # observations in which interference would have shown
    adding_lead: float  # the log of how much likelier the observations are if powers add
    mistimed: bool = False  # it is undecided because the readings' times are too uncertain


def judge(learner: Learner) -> InterferenceFinding:
    hypotheses, telling = learner.hypotheses, int(telling_observations(learner).sum())
    if not telling:
        return InterferenceFinding("undecided", False, 0, 0.0)
    lead = hypotheses.adding_lead
    charging_s = learner.memory.seconds.sum(axis=2)[learner.memory.stamp > 0]
    tolerance = _MISTIMED_AS_INTERFERENCE if lead <= -_LIKELY else _MISTIMED
    if np.sqrt(hypotheses.shared.spreads.timing) > tolerance * np.median(charging_s[charging_s > 0]):
        return InterferenceFinding("undecided", False, telling, lead, mistimed=True)
    if lead >= hypotheses.adding_margin:
        kind, clear = "add", lead >= hypotheses.adding_margin + _CLEAR
    elif lead <= -_LIKELY and (hypotheses.unstable or _repeats_disagree(learner)):
        kind, clear = "unstable", _repeats_disagree(learner)
    elif lead <= -_LIKELY:
        kind, clear = "interfere", lead <= -_LIKELY - _CLEAR
    else:
        kind, clear = "undecided", False
    return InterferenceFinding(kind, clear and telling >= _ENOUGH_TO_BE_SURE, telling, lead)


def telling_observations(learner: Learner) -> Bools:
    """M x slots: two chargers were on, and their waves could have changed the gain by more than noise."""
    memory, harvesters = learner.memory, learner.harvesters
    sizes = np.abs(learner.model().gains).mean(axis=1)
    telling = (memory.stamp > 0) & ~memory.filled
    for sensor in np.flatnonzero(telling.any(axis=1)):
        on, own = memory.sets_of(sensor)[:, 0], harvesters.take(np.array([sensor]))
        added, in_phase = (
            own.output_w(p[:, None])[:, 0] for p in (on @ sizes[:, sensor] ** 2, (on @ sizes[:, sensor]) ** 2)
        )
        visible = (in_phase - added) * memory.seconds[sensor, :, 0] > _VISIBLE_SD * learner.noise_j[sensor]
        comparable = (
            learner.links.placed[sensor].all()
            or len(np.unique(on[telling[sensor]], axis=0)) >= _UNPLACED_OBSERVATIONS
        )
        telling[sensor] &= visible & (on.sum(axis=1) > 1) & comparable
    return np.asarray(telling)


def _repeats_disagree(learner: Learner) -> bool:
    """Whether the same set often gave the same sensor clearly different amounts."""
    memory, differs = learner.memory, []
    clean = (memory.stamp > 0) & ~memory.filled & (memory.seconds[..., 1] < _ONE_SET * memory.seconds[..., 0])
    clean &= np.bitwise_count(memory.sets[:, :, 0]).sum(axis=2) > 1
    harvested = learner.harvested_j
    noise_j = learner.noise_j * learner.spending.noise_scale
    repeats = defaultdict(list)
    for sensor, slot in zip(*np.nonzero(clean), strict=True):
        seconds = memory.seconds[sensor, slot, 0]
        rate = np.array([harvested[sensor, slot], noise_j[sensor], WORST_JITTER_S]) / seconds
        on, shifts = memory.sets[sensor, slot, 0].tobytes(), memory.shifts.numbers[sensor, slot, 0]
        repeats[sensor, on, shifts].append(tuple(rate))
    for (low, *_), *_, (high, noise, mistimed) in (
        sorted(rates) for rates in repeats.values() if len(rates) > 1
    ):
        if high > _COMPARED_SD * noise:
            differs.append(high - low > (_SAME + mistimed) * high + _DIFFERENT_SD * noise)
    return bool(sum(differs) >= max(2, _OFTEN * len(differs)))
