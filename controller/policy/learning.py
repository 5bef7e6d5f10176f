"""What a policy knows of the room: a fixed model, or what the learner makes of the observations."""

from dataclasses import replace

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.back_off import USUAL_PAUSE, next_pause
from chargectl.controller.core.knowledge import Knowledge, MissingPower
from chargectl.controller.core.messages import Situation
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.learning.learner import Learner
from chargectl.model.learning.memory import Observations

_WORK_A_SECOND = 13e6  # the learner's work for each second of budget, which leaves the planner over half
_LEAST_WORK, _MOST_WORK = 5e5, 4e7
_DISAPPOINTING = 0.5  # less than this share of the expected gain is put down to a bad draw of the phases
_REDRAWN = slice(-4, -1)  # the three chargers after the strongest are rested; one alone changes too little
# A sensor can witness a charger's retest if it misses this share of its capacity, or falls each period by
# so many times a reading's noise. The charger alone must also give it so many times its threshold.
_ROOM_TO_SHOW, _CLEAR_FALL, _STRONG_ENOUGH = 0.2, 6, 1.5


def make_learner(testbed: Testbed) -> Learner:
    return Learner(
        gains=build.gains(testbed),
        bearings=build.transmitters(testbed).bearings(build.positions(testbed.sensors)),
        harvesters=build.harvesters(testbed),
        seconds=testbed.control.charging_s,
        noise_j=testbed.control.reading_noise * build.capacities(testbed),
        drain_w=build.drains(testbed),
        runs_free=testbed.runs_free,
    )


class Learning:
    knowledge: Knowledge

    def __init__(self, testbed: Testbed) -> None:
        self.testbed, self._capacity = testbed, build.capacities(testbed)
        self.work = float(np.clip(_WORK_A_SECOND * testbed.control.budget_s, _LEAST_WORK, _MOST_WORK))
        self.retest_at: Ints = np.zeros(len(testbed.chargers), int)
        self.retest_pause: Ints = np.zeros(len(testbed.chargers), int)
        self.learner: Learner | None = None
        self.forget()

    def forget(self) -> None:
        if self.testbed.radio.model == "learned":
            self.learner = make_learner(self.testbed)
            self.refresh()
        else:
            self.knowledge = Knowledge.fixed(self.testbed, self.testbed.radio.model)

    def refresh(self) -> None:
        """Take up what the learner now believes."""
        if learner := self.learner:
            self.knowledge = Knowledge(
                model=learner.model(),
                noise_j=learner.reading_noise_j,
                dead={
                    int(c): _missing_power(learner, int(c))
                    for c in np.flatnonzero(learner.dead_chargers.dead)
                },
                observations=learner.observations,
                phases=learner.hypotheses.phases,
                coherence=learner.hypotheses.coherence,
                surely_interferes=learner.hypotheses.adding_lead < -learner.hypotheses.adding_margin,
            )

    def allow_for_noise(self, noise_j: Floats) -> None:
        """`noise_j` is what the readings alone show. A learner may still find that there is more."""
        if not self.learner:
            if not np.array_equal(noise_j, self.knowledge.noise_j):
                self.knowledge = replace(self.knowledge, noise_j=noise_j)
        elif self.learner.allow_for_noise(noise_j):
            self.refresh()

    def observe(self, batches: list[Observations]) -> None:
        if learner := self.learner:
            for observations in batches:
                learner.observe(observations)
            if learner.refit(self.work):
                self.refresh()

    def left_out(self, situation: Situation) -> Bools:
        """The chargers that are not to be planned with."""
        if self.learner is None:
            return np.zeros_like(situation.on)
        return self.learner.dead_chargers.dead | self._badly_drawn(self.learner, situation)

    def next_retest(self, situation: Situation) -> int | None:
        """A doubted charger whose pause is over, and near which some sensor could show that it works."""
        if (learner := self.learner) is None:
            return None
        dead, doubted = learner.dead_chargers.dead, learner.dead_chargers.doubted
        self.retest_pause[~doubted], self.retest_at[~doubted] = 0, 0
        if not (dead | doubted).any():
            return None
        newly = dead & (self.retest_pause < USUAL_PAUSE)
        self.retest_pause[newly], self.retest_at[newly] = USUAL_PAUSE, situation.period + 2 * USUAL_PAUSE
        usable = situation.limits.addable(np.zeros_like(dead)) & ~situation.unable_to_probe
        # A store that is nearly full shows an absence too, by falling.
        falling = situation.drain_w * self.testbed.control.period_s > _CLEAR_FALL * learner.noise_j
        witnesses = (situation.missing > _ROOM_TO_SHOW * self._capacity) | (falling & situation.asking.any())
        witnesses &= ~situation.silent & (not situation.halted)
        for charger in np.flatnonzero(doubted & usable & (self.retest_at <= situation.period)):
            power = learner.links.powers(charger=charger) * witnesses
            if (power > _STRONG_ENOUGH * learner.harvesters.threshold_w).any():
                self.retest_pause[charger] = next_pause(self.retest_pause[charger])
                self.retest_at[charger] = situation.period + self.retest_pause[charger]
                return int(charger)
        return None

    def _badly_drawn(self, learner: Learner, situation: Situation) -> Bools:
        """Where phases are drawn at each switch, chargers that now cancel are rested, to draw again."""
        rested = np.zeros_like(situation.on)
        if learner.hypotheses.unstable and situation.on.sum() > 1 and situation.observations:
            seen, expected = situation.observations[-1], self.knowledge.model.energy(situation.on[None])[0]
            neediest = (situation.missing / np.maximum(expected, 1e-30) * (expected > 0)).argmax()
            rates = seen.gain / np.maximum(seen.seconds.sum(axis=1), 1e-9) * self.testbed.control.charging_s
            if ((seen.sensors == neediest) & (rates < _DISAPPOINTING * expected[neediest])).any():
                rested[np.argsort(learner.links.powers(sensor=neediest) * situation.on)[_REDRAWN]] = True
        return rested & situation.on


def _missing_power(learner: Learner, charger: int) -> MissingPower:
    sensor, expected_w = learner.dead_chargers.witness(charger)
    return MissingPower(sensor, expected_w, 0.0, float(learner.harvesters.threshold_w[sensor]))
