"""Observations in, the model `learned` out. Its work is counted, not timed, so that a replay is exact."""

from dataclasses import replace

import numpy as np

from chargectl.model.arrays import Bools, Complexes, Floats, Ints
from chargectl.model.harvest import Harvesters
from chargectl.model.learning.changes import SINCE_THE_CHANGE, in_a_changed_room
from chargectl.model.learning.consumption import Consumption
from chargectl.model.learning.dead_chargers import DeadChargers
from chargectl.model.learning.ensemble import MEMBERS, Ensemble
from chargectl.model.learning.hypotheses import Hypotheses
from chargectl.model.learning.likelihood import Likelihood, Sensing
from chargectl.model.learning.links import Links
from chargectl.model.learning.memory import Memory, Observations
from chargectl.model.learning.posterior import Doubt, Learned
from chargectl.model.learning.prior import Prior, Shared
from chargectl.model.learning.surprises import Attention, Comparison, WildReadings

# A step of one candidate with P parameters is P² of work. One core does about 30 million a second.
_WORK_OF_A_BATCH = 100_000  # however small it is
_LEAST_SHARED_WORK = 2e6  # the first periods decide much, so a small budget is overrun for them
_SHARED_SHARE, _SHARED_COUNTS = 0.8, 0.6  # of the work may go to the shared settings; so much of it counts
_WORK_OF_A_RESTORE, _RESTORING_PASSES = 8e6, 5  # what is left of a large testbed is refitted later
_BATCH, _BATCHES = 96, 3  # the most sensors in one, and the fewest that the work is spread over
_JOINS_AT = 0.3
_OWED_AFTER_A_FIT = 0.7
_EAGER, _EAGER_AGE = 0.5, 100  # until that age, even an expected harvest is owed this share of a refit
_AFTER_A_CHANGE = 3  # refits that a sensor is owed when its old fit no longer holds
_FULL_PERIOD = 1 / 3  # of the sensors; news from so many adds 1 to the age
_BURST_PERIODS, _CLEAR_GAIN = 3, 8  # of drain, that a burst may hold; and readings' deviations
_FADED = 0.6  # about the relative spread of a harvest over new phases
_SHARED_NOISE = 0.7  # of a reading's: what is left of it in a set that has been seen a few times


class Learner:
    def __init__(
        self,
        *,
        gains: Complexes,
        bearings: Floats,
        harvesters: Harvesters,
        seconds: float,
        noise_j: Floats,
        drain_w: Floats,
    ) -> None:
        """`gains` and `bearings` are by the geometry, N x M first, and NaN where that is unknown."""
        chargers, sensors = gains.shape
        self.harvesters, self._seconds, self._filed_noise_j = harvesters, seconds, noise_j
        self.links = Links.of(gains, bearings, harvesters.threshold_w)
        self.memory, self.wild = Memory(chargers, sensors), WildReadings(sensors)
        self.attention = Attention()
        self.consumption = Consumption(drain_w, noise_j / seconds)
        self.suspects = DeadChargers(self.links, harvesters, noise_j / seconds)
        self.hypotheses = Hypotheses(self.links)
        self.ensemble = Ensemble(self.links, self.hypotheses.shared, drain_w, self.consumption.prior_sd_w())
        self.owed = np.zeros(sensors)  # from 1 up, a sensor is due for a refit
        self.batches = 0
        self.take_up()

    @property
    def observations(self) -> int:
        return int((self.memory.stamp > 0).sum())

    @property
    def reading_noise_j(self) -> Floats:
        """`noise_j` is that of the spans. Where bursts of spending may be its cause, the file's stands."""
        spending = self.noise_j < _BURST_PERIODS * self.drain_w * self._seconds
        return np.asarray(np.where(spending, np.minimum(self.noise_j, self._filed_noise_j), self.noise_j))

    def model(self) -> Learned:
        """The same object, until something changes."""
        return self._model

    def take_up(self) -> None:
        """Derive all that follows from the state."""
        self.shared = self.hypotheses.assumed()
        gains, spreads = self.ensemble.gains(self.shared), self.shared.spreads
        gains[self.suspects.dead] = 0
        self.noise_j = self._filed_noise_j * np.sqrt(spreads.reading)
        doubt = Doubt(
            relative=np.sqrt(spreads.harvest) + _FADED * spreads.fading,
            joules=_SHARED_NOISE * self.noise_j,
        )
        self._model = Learned(gains, self.shared.coherent, doubt, self.harvesters, self._seconds)
        self._drains_w, self._stale = self.ensemble.drains_w, False
        self._steady_w = self._drains_w.mean(axis=1), self._drains_w.std(axis=1)
        self.drain_w, self.drain_sd_w = self.consumption.estimate(*self._steady_w, self.noise_j)

    def observe(self, new: Observations) -> None:
        if not len(new.sensors) or not self.attention.wants(new, self.noise_j):
            return
        seen = Comparison(new, self._model, self._drains_w, self.noise_j * self.consumption.noise_scale)
        self._note_trials(seen)
        undone, last_gain = self.wild.undone(seen)
        if undone.any():
            self.memory.retract(new.sensors[undone], last_gain[undone])
        burst = seen.fell & self.consumption.bursty(self.noise_j)[new.sensors]  # it hides the harvest
        news = seen.news & ~undone & ~burst
        if self.suspects.dead.any():
            new = replace(new, sets=new.sets * ~self.suspects.dead)
        self.memory.add(new.where(news))
        eager = _EAGER * (seen.harvest > 0) * (self.hypotheses.age < _EAGER_AGE)
        self.owed[new.sensors] += (seen.owed + eager) * (news | undone)
        charged = np.count_nonzero(news & (new.seconds[:, 0] > 0))
        self.hypotheses.age += min(1, charged / len(self.owed) / _FULL_PERIOD)
        self._note_consumption(seen, undone)

    def refit(self, work: float) -> bool:
        """Fit those that are owed it most, with about this much work. Returns whether the model changed."""
        if self.hypotheses.due:
            work -= min(self._fit_shared(work, thorough=False), work) * _SHARED_COUNTS
        if self.owed.max() < 1 and not self._stale:
            return False
        self._fit_sensors(work)
        self._conclude()
        return True

    def refit_all(self, settled: bool = False) -> None:
        """From the remembered observations. Unless the fit was `settled`, that takes several passes."""
        self.hypotheses.age = max(self.hypotheses.age, float((self.memory.stamp > 0).sum(axis=1).max()))
        for _ in range(1 if settled else _RESTORING_PASSES):
            if not settled:
                self._fit_shared(_WORK_OF_A_RESTORE, thorough=True)
            self.owed += 1 if settled else 2
            self._fit_sensors(_WORK_OF_A_RESTORE)
        self._conclude()

    def _note_trials(self, seen: Comparison) -> None:
        for trial in seen.trials_alone():
            was_dead = self.suspects.dead[trial.charger]
            self.suspects.note_alone(*trial)
            self._stale |= bool(was_dead != self.suspects.dead[trial.charger] or self.suspects.guilty.any())

    def _note_consumption(self, seen: Comparison, undone: Bools) -> None:
        sensors, consumption = seen.new.sensors, self.consumption
        changed = consumption.note_spans(
            sensors,
            elapsed=seen.new.elapsed,
            spent=seen.harvest - seen.new.gain,
            steady=seen.drained,
            mean_w=self.drain_w[sensors],
            noise_j=np.sqrt(2) * self.noise_j[sensors],
            known=seen.harvest_known,
            certain=seen.drain_certain & ~undone,
        )
        if changed.any():
            sensors = sensors[changed]
            self.memory.settle_drain(sensors, self._steady_w[0][sensors], consumption.drifting_for[sensors])
            self.owed[sensors] += _AFTER_A_CHANGE
        self.drain_w, self.drain_sd_w = consumption.estimate(*self._steady_w, self.noise_j)

    def _sensing(self) -> Sensing:
        drains_w, consumption = self.ensemble.drains_w, self.consumption
        return Sensing(
            harvesters=self.harvesters,
            noise_j=self._filed_noise_j * consumption.noise_scale,
            least_drain_w=np.maximum(drains_w.mean(axis=1) - 2 * drains_w.std(axis=1), 0),
            expected_drain_w=consumption.filed_w,
            drain_sd_w=consumption.prior_sd_w(),
        )

    def _fit_shared(self, work: float, thorough: bool) -> float:
        hypotheses, ensemble, was_coherent = self.hypotheses, self.ensemble, self.hypotheses.shared.coherent
        first = not hypotheses.fitted_at
        self._note_falls(hypotheses.sensors)
        done = hypotheses.refit(
            self.memory,
            self._sensing(),
            ensemble.best,
            max(_SHARED_SHARE * work, _LEAST_SHARED_WORK),
            thorough,
        )
        if first or was_coherent != hypotheses.shared.coherent:
            ensemble.scatter(hypotheses.assumed())
            self.owed += _AFTER_A_CHANGE
        modes = hypotheses.explanations[hypotheses.leader].modes
        ensemble.members[hypotheses.sensors[:, None], self.batches % MEMBERS, hypotheses.parameters] = modes
        self.owed[hypotheses.sensors] += 1
        return done

    def _note_falls(self, sensors: Ints) -> None:
        self.consumption.note_falls(sensors, self.memory, np.sqrt(2) * self.noise_j[sensors])

    def _fit_sensors(self, work: float) -> None:
        shared = self.hypotheses.assumed()
        each = self.ensemble.work_of_a_fit(shared)
        size = int(np.clip(work / each / _BATCHES, 1, _BATCH))
        while work > each / 2 and self.owed.max() >= 1:
            order = np.argsort(-self.owed, kind="stable")[:size]
            sensors = order[self.owed[order] >= _JOINS_AT]
            self._fit(sensors, shared)
            work -= each * len(sensors) + _WORK_OF_A_BATCH

    def _fit(self, sensors: Ints, shared: Shared) -> None:
        self._note_falls(sensors)
        seen, links, sensing = (
            self.memory.of(sensors),
            self.links.take(sensors),
            self._sensing().take(sensors),
        )
        likelihood = Likelihood(seen, links, sensing)
        prior = Prior(links, len(shared.offsets), sensing.expected_drain_w, sensing.drain_sd_w)
        self.batches += 1
        fit = self.ensemble.fit(sensors, likelihood, prior, shared, np.random.default_rng(self.batches))
        self.owed[sensors] = np.minimum(fit.unsettled, _OWED_AFTER_A_FIT * self.owed[sensors])

        moved = sensors[in_a_changed_room(seen, fit.residuals, likelihood.gained, sensing)]
        moved = moved[~self.consumption.rising[moved]]
        if len(moved):
            self.memory.keep_newest(moved, SINCE_THE_CHANGE)
            self.hypotheses.grow_younger(len(moved) / len(self.owed))
            self.owed[moved] += _AFTER_A_CHANGE

    def _conclude(self) -> None:
        suspects, was_dead = self.suspects, self.suspects.dead
        arrived = ((self.memory.gain > _CLEAR_GAIN * self.noise_j[:, None]) & (self.memory.stamp > 0)).any()
        suspects.weigh(self.ensemble.members, self.hypotheses.assumed(), bool(arrived))
        for charger in np.flatnonzero(suspects.dead & ~was_dead):
            self.memory.forget_charger(int(charger))
            self.owed += 1
        self.take_up()
