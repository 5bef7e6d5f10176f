"""Observations in, the model `learned` out. Its work is counted, not timed, so that a replay is exact."""

import numpy as np

from chargectl.model.arrays import Bools, Complexes, Floats, Ints
from chargectl.model.harvest import Harvesters
from chargectl.model.learning.memory import SLOTS, Memory, Observations
from chargectl.model.learning.phases import fit_phases
from chargectl.model.learning.posterior import Belief, Learned, strongest_pairs
from chargectl.model.learning.regression import HYPOTHESES, Hypothesis, Regression
from chargectl.model.learning.survey import fit_survey
from chargectl.model.learning.suspects import Suspects

_ROOMS = np.array(HYPOTHESES)
_CONSENSUS = 6.0  # nats that a sensor needs to differ from the testbed's hypothesis
_PHASE_COST = 3.0  # nats for each fitted phase
_BATCH = 96  # sensors
_DRAIN_SAMPLES = 7
_UNPLACED_SCALE, _UNPLACED_MEAN = 1.5, 0.4  # thresholds, for a link with no geometry


class Learner:
    def __init__(
        self,
        gains: Complexes,
        bearings: Floats,
        harvesters: Harvesters,
        seconds: float,
        noise_j: Floats,
        drain_w: Floats,
    ) -> None:
        """`gains` and `bearings` are by the geometry, N x M first, and NaN where that is unknown."""
        chargers, sensors = gains.shape
        known = np.isfinite(gains.T)
        self.harvesters, self._seconds, self._noise_j = harvesters, seconds, noise_j
        self.gains = np.where(known, gains.T, 0)
        reference = np.maximum(harvesters.threshold_w, 1e-5)[:, None]
        self._unplaced = ~known * _UNPLACED_MEAN * reference
        scale = np.where(known, np.abs(self.gains) ** 2, _UNPLACED_SCALE * reference)
        self._lost = np.asarray(~known.all(axis=1))
        self.memory, self.suspects = Memory(chargers, sensors), Suspects(np.abs(self.gains) ** 2)
        self.phases: Floats = np.zeros(chargers)
        self.shifted = False
        self._bearings = np.nan_to_num(bearings.transpose(1, 0, 2))
        self.errors, self.surveyed = np.zeros((chargers, 1 + bearings.shape[2])), False
        self.room, self.noise_factor, self.passes = 0, 1.0, 0
        self.support = np.zeros(len(HYPOTHESES))  # the log likelihood of each, at the last refit
        self.drains = np.tile(drain_w[:, None], _DRAIN_SAMPLES)
        self.falls = np.zeros(sensors)  # in each sensor's last observation
        self.backlog = np.zeros(sensors)  # how much each sensor is owed a refit

        first, second = strongest_pairs(scale)
        self.belief = Belief(
            self.gains.copy(), np.zeros_like(scale), scale, first, second, np.zeros(first.shape),
            np.zeros((sensors, 0, first.shape[1]), np.float32), np.zeros((sensors, 2)), np.zeros(sensors),
        )  # fmt: skip
        everyone = np.arange(sensors)
        self._set_prior(everyone, _ROOMS[np.where(self._lost, -2, 0)], self.gains)
        self._set_typical_sd(everyone)

    @property
    def observations(self) -> int:
        return int((self.memory.stamp > 0).sum())

    @property
    def noise_j(self) -> Floats:
        return self._noise_j * self.noise_factor

    @property
    def drain_w(self) -> Floats:
        return np.asarray(np.median(self.drains, axis=1))

    @property
    def hypothesis(self) -> Hypothesis:
        return HYPOTHESES[self.room]

    def model(self) -> Learned:
        return Learned(self.belief, self.harvesters, self._seconds)

    def observe(self, new: Observations) -> None:
        noise = np.sqrt(2) * self.noise_j[new.sensors]
        idle = new.seconds.sum(axis=1) == 0
        draining = idle | (new.gain < -5 * noise)
        self.drains[new.sensors[draining]] = np.c_[
            self.drains[new.sensors[draining], 1:], np.maximum(-new.gain / new.elapsed, 0)[draining]
        ]
        harvested = new.gain + self.drain_w[new.sensors] * new.elapsed
        # A fall far beyond the usual drain is the sensor's own doing, and says nothing of the radio.
        # Or one reading was wild, and then the rise just before or after it is false too.
        fall = np.where(harvested < -8 * noise, -harvested, 0)
        rebound = (self.falls[new.sensors] > 0) & (harvested > 0.8 * self.falls[new.sensors])
        self.falls[new.sensors] = fall
        self.backlog[self.memory.retract(new.sensors[fall > 0], 0.8 * fall[fall > 0])] += 1
        keep = ~idle & (fall == 0) & ~rebound
        new, harvested, noise = new.where(keep), harvested[keep], noise[keep]
        if not len(new.sensors):
            return
        seconds, nothing = new.seconds.sum(axis=1), harvested < 2 * noise
        power = self.harvesters.take(new.sensors).input_w(np.maximum(harvested, 2 * noise) / seconds)
        share = (new.seconds[..., None] * new.sets).sum(axis=1) / seconds[:, None]
        field = (new.sets @ self.belief.field[new.sensors, :, None])[..., 0]
        predicted = (np.abs(field) ** 2 * new.seconds).sum(axis=1) / seconds + (
            share * self.belief.own[new.sensors]
        ).sum(axis=1)
        dead = self.suspects.dead
        self.suspects.weigh(
            new.sensors, share, power, nothing & ~new.filled, new.filled, predicted, self.hypothesis.adds
        )
        if (dead != self.suspects.dead).any():
            self.backlog += 1
            for charger in np.flatnonzero(dead & ~self.suspects.dead):
                self.memory.forget_charger(int(charger))
        expected = np.zeros(len(power))
        for row in np.flatnonzero(new.filled):
            expected[row] = (
                self._mean_power(new.sensors[row], new.sets[row]) @ new.seconds[row] / seconds[row]
            )
        news = ~new.filled | (power > expected)
        self.memory.add(new.where(news))
        self.backlog[new.sensors[news]] += 1

    def refit(self, most: int) -> bool:
        """Refit up to `most` sensors, those owed it most. Returns whether the model changed."""
        if self.backlog.max() < 1:
            return False
        self.passes += 1
        self.backlog += 0.1
        chosen = np.argsort(-self.backlog, kind="stable")[:most]
        self.belief = self.belief.take(np.arange(len(self.backlog)))  # the last model keeps its own copy
        for number, batch in enumerate(np.array_split(chosen, -(-len(chosen) // _BATCH))):
            self._fit(batch, leads=number == 0)
        return True

    def refit_all(self, settled: bool = False) -> None:
        """From the remembered observations. Unless the shared settings are settled, in several passes."""
        for most in [_BATCH, _BATCH, len(self.backlog)][2 * settled :]:
            self.backlog[:] = 1 + (self.memory.stamp > 0).sum(axis=1)
            self.refit(most)

    def _fit(self, sensors: Ints, leads: bool) -> None:
        """The leading batch also settles what the whole testbed shares."""
        alive = ~self.suspects.dead
        harvesters = self.harvesters.take(sensors)
        data = Regression(
            self.memory, sensors, self.belief.take(sensors), harvesters, alive, self.drain_w[sensors]
        )
        power, noise = data.measured(self.noise_j[sensors])
        rooms, gains = self._explain(data, sensors, power, noise, leads)
        additive = data.additive(np.abs(gains) ** 2)
        prior = (
            additive
            + rooms[:, :1] * (data.coherent(gains) - additive)
            + data.additive(self._unplaced[sensors])
        )
        if leads:
            self._tune_noise(data, sensors, rooms, prior)
        weight, explained = data.solve(rooms, noise, power - prior)

        belief = self.belief
        if (more := data.slots - belief.explained.shape[1]) > 0:
            belief.explained = np.pad(belief.explained, ((0, 0), (0, min(more + 4, SLOTS)), (0, 0)))[
                :, :SLOTS
            ]
        self._set_prior(sensors, rooms, gains)
        belief.weight[sensors] = weight * (alive[data.belief.first] & alive[data.belief.second])
        belief.explained[sensors] = 0
        belief.explained[sensors, : data.slots] = explained
        self._set_typical_sd(sensors)
        self.memory.doubt[sensors, : data.slots] = data.doubt * data.unit**2
        self.backlog[sensors] = self.memory.forget_if_changed(sensors)

    def _explain(
        self, data: Regression, sensors: Ints, power: Floats, noise: Floats, leads: bool
    ) -> tuple[Floats, Complexes]:
        """Each sensor's likeliest hypothesis, and the gains to go with it."""
        gains, chargers = self.gains[sensors], len(self.phases)
        power = power - data.additive(self._unplaced[sensors])
        additive = data.additive(np.abs(gains) ** 2)
        if leads and chargers > 1 and not self._lost.all():
            self.phases = fit_phases(data, gains, power, noise, self.phases)
        options = np.array([gains, gains * np.exp(1j * self.phases)])
        interference = np.array([data.coherent(option) - additive for option in options])
        scores = np.array(
            [
                data.evidence(data.covariance(room, noise), power - additive - room[0] * interference)
                for room in _ROOMS
            ]
        )
        if leads:
            totals = scores.sum(axis=2) - [0, _PHASE_COST * (chargers - 1)]
            totals[0] += 1
            self.support = totals.max(axis=1)
            self.room, shifted = divmod(int(totals.argmax()), 2)
            self.shifted = bool(shifted)
        gains, scores = options[int(self.shifted)], scores[:, int(self.shifted)]
        plain = scores[self.room].sum() - self.shifted * _PHASE_COST * (chargers - 1)
        scores[self.room] += _CONSENSUS
        if not self.hypothesis.fading:  # that is a matter of the chargers, not of one sensor
            scores[_ROOMS[:, 3] > 0] = -np.inf
        scores[:-2, self._lost[sensors]] = -np.inf
        rooms = _ROOMS[scores.argmax(axis=0)]
        partly_coherent = 0.02 < _ROOMS[self.room, 1] < 0.5 or (self.surveyed and _ROOMS[self.room, 1] == 0.5)
        if leads:
            self.surveyed = partly_coherent
        if not self.surveyed:
            return rooms, gains
        survey = fit_survey(data, gains, self._bearings[sensors], power, noise, self.errors)
        if leads:
            self.errors = survey.errors
            self.surveyed = bool(survey.evidence.sum() - survey.cost > plain - 3)
        fits = (
            self.surveyed & ~self._lost[sensors] & (survey.evidence + _CONSENSUS > scores[-2:].max(axis=0))
        )[:, None]
        return np.where(fits, survey.rooms, rooms), np.where(
            fits, gains * np.exp(1j * survey.turns), options[int(self.shifted)]
        )

    def _tune_noise(self, data: Regression, sensors: Ints, rooms: Floats, prior: Floats) -> None:
        """Try a noisier or a quieter sensor in turn, and move only on clear evidence."""
        tried = self.noise_factor * (2.0 if self.passes % 2 else 0.5)
        if not 1 / 64 <= tried <= 32:
            return
        # Which observations count as no gain depends on the noise, so judge by those that never do.
        power, noise = data.measured(self.noise_j[sensors])
        other_power, other_noise = data.measured(self._noise_j[sensors] * tried)
        other_noise = np.where(other_power == power, other_noise, noise)
        now, other = (
            data.evidence(data.covariance(rooms, variance), (power - prior)[None]).sum()
            for variance in (noise, other_noise)
        )
        if other > now + 10:
            self.noise_factor = tried

    def _set_prior(self, sensors: Ints, rooms: Floats, gains: Complexes) -> None:
        belief, alive, coherence = self.belief, ~self.suspects.dead, rooms[:, :1]
        gains = gains * alive
        belief.field[sensors] = np.sqrt(coherence) * gains
        belief.own[sensors] = (1 - coherence) * np.abs(gains) ** 2 + self._unplaced[sensors]
        belief.variances[sensors] = np.c_[rooms[:, 1] + rooms[:, 3], rooms[:, 2]]

    def _set_typical_sd(self, sensors: Ints) -> None:
        samples = np.random.default_rng(0).random((6, len(self.phases))) < 0.75
        model = Learned(self.belief.take(sensors), self.harvesters.take(sensors), self._seconds)
        self.belief.typical_sd[sensors] = model.moments(samples)[1].mean(axis=0)

    def _mean_power(self, sensor: int, sets: Bools) -> Floats:
        belief = self.belief
        both = sets[:, belief.first[sensor]] & sets[:, belief.second[sensor]]
        return np.asarray(
            np.abs(sets @ belief.field[sensor]) ** 2
            + sets @ belief.own[sensor]
            + both @ belief.weight[sensor]
        )
