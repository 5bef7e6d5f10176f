"""The learner turns observations into the model `learned`, by empirical Bayes.

It fits the settings that all sensors share, and under them an ensemble of fits for each sensor. This file
decides what is refitted when. Work is counted, not timed, so that a replay is exact.
"""

from dataclasses import replace

import numpy as np

from chargectl.model.arrays import Complexes, Floats, Ints
from chargectl.model.harvest import Harvesters
from chargectl.model.learning.changes import KEPT_AFTER_A_CHANGE, in_a_changed_room
from chargectl.model.learning.dead_chargers import DeadChargers
from chargectl.model.learning.ensemble import MEMBERS, Ensemble
from chargectl.model.learning.hypotheses import YOUNG, Hypotheses
from chargectl.model.learning.likelihood import Likelihood, Sensing
from chargectl.model.learning.links import Links
from chargectl.model.learning.memory import Memory, Observations
from chargectl.model.learning.posterior import Doubt, Learned
from chargectl.model.learning.prior import Prior, SharedSettings
from chargectl.model.learning.spending import Spending
from chargectl.model.learning.surprises import PredictionErrors, Subsampler, WildReadings

# One core does about 30 million units of work a second.
_OVERHEAD_OF_A_BATCH = 100_000  # Each batch of sensors costs this much work, whatever its size.
_LEAST_SHARED_WORK = 2e6  # The first fits of the shared settings matter most, so they may overrun a budget.
_SHARED_FIT_BUDGET = 0.8  # The shared settings may use this share of a period's work.
_SHARED_FIT_CHARGED = 0.6  # Only this share of what they use is taken away from the sensors' own fits.
# Restoring a stored model gets this much work in each of so many passes. Any rest is refitted later.
_WORK_OF_A_RESTORE, _RESTORING_PASSES = 8e6, 5
_MOST_IN_A_BATCH, _FEWEST_BATCHES = 96, 2

# Each observation adds to its sensor's `refit_need`, the more so if it is a surprise. At 1, a refit is due.
_MOST_NEED = 8.0  # Without a cap, strong sensors would always come first, since their surprises are largest.
_JOINS_AT = 0.3  # A sensor with this much need joins a batch that is being fitted anyway.
_NEED_AFTER_A_FIT = 0.7  # At most this share remains, so a fit that never settles is not repeated for ever.
_EARLY_NEED, _EARLY_AGE = 0.5, 100  # Until that age, even a harvest that is no surprise adds this much.
# After this many batches of fits a room begins to settle, and after twice as many the shared settings wait
# for this much age, and the sensors for this much more need.
_SETTLED_BATCHES, _SETTLED_AGE, _SETTLED_NEED = 60, 30, 5
_NEED_AFTER_A_CHANGE = 3  # This is added when a sensor's old fit no longer holds.
# The core notices a change of consumption at the third reading, so two observations already have the new one.
_SPANS_OF_A_CHANGE = 2

_FULL_PERIOD = 1 / 3  # Observations from this share of the sensors add 1 to the age.
_BURST_PERIODS = 3  # One burst of spending may hold this many periods' consumption.
_CLEAR_GAIN_SD = 8  # A gain of this many times a reading's noise shows that energy has arrived.
_FADING_SD = 0.6  # This is about the relative deviation of a harvest when the phases are drawn anew.
_RESIDUAL_NOISE = 0.7  # This share of a reading's noise remains in the fit of a set seen a few times.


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
        runs_free: bool = False,
    ) -> None:
        """`gains` and `bearings` are by the geometry, N x M first, and NaN where that is unknown."""
        chargers, sensors = gains.shape
        self.harvesters, self._seconds, self._filed_noise_j = harvesters, seconds, noise_j
        self.links = Links.of(gains, bearings, harvesters.threshold_w)
        self.memory, self.wild = Memory(chargers, sensors), WildReadings(sensors)
        self.subsampler = Subsampler()
        self.spending = Spending(drain_w, noise_j / seconds)
        self.dead_chargers = DeadChargers(self.links, harvesters, noise_j / seconds)
        self.hypotheses = Hypotheses(self.links, runs_free)
        self.ensemble = Ensemble(self.links, self.hypotheses.shared, drain_w, self.spending.sd_w)
        self.refit_need = np.zeros(sensors)  # from 1 up, a sensor is due for a refit
        self.batches = 0
        self.rebuild_model()

    @property
    def observations(self) -> int:
        return int((self.memory.stamp > 0).sum())

    @property
    def reading_noise_j(self) -> Floats:
        """The fitted noise, but no more than the file's where bursts of spending may have inflated it."""
        spending = self.noise_j < _BURST_PERIODS * self.spending.mean_w * self._seconds
        return np.asarray(np.where(spending, np.minimum(self.noise_j, self._filed_noise_j), self.noise_j))

    @property
    def harvested_j(self) -> Floats:
        """M x SLOTS: the remembered gains, with what the fit takes to have been spent meanwhile."""
        return np.asarray(self.memory.gain + self._drains_w.mean(axis=1)[:, None] * self.memory.elapsed)

    def model(self) -> Learned:
        """The same object, until something changes."""
        return self._model

    def rebuild_model(self) -> None:
        """Make the model that planners use from the present fits."""
        self.shared = self.hypotheses.assumed()
        gains, spreads = self.ensemble.gains(self.shared), self.shared.spreads
        gains[self.dead_chargers.dead] = 0
        self.noise_j = self._filed_noise_j * np.sqrt(spreads.reading)
        doubt = Doubt(
            relative=np.sqrt(spreads.harvest) + _FADING_SD * spreads.fading,
            joules=_RESIDUAL_NOISE * self.noise_j,
        )
        harvesters = self.harvesters.needing(self.shared.threshold)
        self._model = Learned(gains, self.shared.coherent, doubt, harvesters, self._seconds)
        self._drains_w, self._stale = self.ensemble.drains_w, False

    def allow_for_noise(self, noise_j: Floats) -> bool:
        """Take this in place of the file's figure, and fit again. Returns whether it is news."""
        if np.array_equal(noise_j, self._filed_noise_j):
            return False
        self.hypotheses.rescale_noise(float(self._filed_noise_j[0] / noise_j[0]) ** 2)
        self._filed_noise_j = noise_j
        self.spending.noise_scale[:] = 1
        self.refit_need += _NEED_AFTER_A_CHANGE
        self.rebuild_model()
        return True

    def observe(self, new: Observations) -> None:
        if len(changed := self.spending.follow(new)):
            self.memory.settle_drain(changed, self._drains_w[changed].mean(axis=1), _SPANS_OF_A_CHANGE)
            self.refit_need[changed] += _NEED_AFTER_A_CHANGE
        if not len(new.sensors) or not self.subsampler.wants(new, self.noise_j):
            return
        seen = PredictionErrors(new, self._model, self._drains_w, self.noise_j * self.spending.noise_scale)
        self._note_solo_tests(seen)
        undone, last_gain = self.wild.undone(seen)
        if undone.any():
            self.memory.retract(new.sensors[undone], last_gain[undone])
        news = seen.news & ~undone & ~seen.fell  # a burst of spending hides the harvest
        if self.dead_chargers.dead.any():
            new = replace(new, sets=new.sets * ~self.dead_chargers.dead)
        self.memory.add(new.where(news))
        early = _EARLY_NEED * (seen.harvest > 0) * (self.hypotheses.age < _EARLY_AGE)
        self.refit_need[new.sensors] += (seen.refit_need + early) * (news | undone)
        charged = np.count_nonzero(news & (new.seconds[:, 0] > 0))
        self.hypotheses.age += min(1, charged / len(self.refit_need) / _FULL_PERIOD)
        noise_j = np.sqrt(2) * self.noise_j[new.sensors]
        self.spending.note_errors(new.sensors, seen.error, noise_j, seen.harvest_known)

    def refit(self, work: float) -> bool:
        """Refit the sensors that need it most, with about this much work. True if the model changed."""
        # People and real harvesters keep raising false alarms, so a room that is long known waits for more.
        hypotheses, wait = self.hypotheses, min(max(self.batches / _SETTLED_BATCHES - 1, 0), 1)
        if hypotheses.due and hypotheses.age - hypotheses.fitted_at >= wait * _SETTLED_AGE:
            work -= min(self._fit_shared(work, thorough=False), work) * _SHARED_FIT_CHARGED
        if self.refit_need.max() < 1 + wait * _SETTLED_NEED and not self._stale:
            return False
        self._fit_sensors(work)
        self._conclude()
        return True

    def refit_all(self, settled: bool = False) -> None:
        """Fit the remembered observations again. Unless the fit was `settled`, that takes several passes."""
        self.hypotheses.age = max(self.hypotheses.age, float((self.memory.stamp > 0).sum(axis=1).max()))
        for _ in range(1 if settled else _RESTORING_PASSES):
            if not settled:
                self._fit_shared(_WORK_OF_A_RESTORE, thorough=True)
            self.refit_need += 1 if settled else 2
            self._fit_sensors(_WORK_OF_A_RESTORE)
        self._conclude()

    def _note_solo_tests(self, seen: PredictionErrors) -> None:
        for test in seen.solo_tests():
            was_dead = self.dead_chargers.dead[test.charger]
            self.dead_chargers.note_alone(test, self._model.harvesters)
            self._stale |= bool(
                was_dead != self.dead_chargers.dead[test.charger] or self.dead_chargers.newly_dead.any()
            )

    def _sensing(self) -> Sensing:
        drains_w, spending = self.ensemble.drains_w, self.spending
        return Sensing(
            harvesters=self.harvesters,
            noise_j=self._filed_noise_j * spending.noise_scale,
            least_drain_w=np.maximum(drains_w.mean(axis=1) - 2 * drains_w.std(axis=1), 0),
            expected_drain_w=spending.mean_w,
            drain_sd_w=spending.sd_w,
        )

    def _fit_shared(self, work: float, thorough: bool) -> float:
        hypotheses, ensemble, was_coherent = self.hypotheses, self.ensemble, self.hypotheses.shared.coherent
        first = not hypotheses.fitted_at
        done = hypotheses.refit(
            self.memory,
            self._sensing(),
            ensemble.best,
            max(_SHARED_FIT_BUDGET * work, _LEAST_SHARED_WORK),
            thorough,
        )
        if first or hypotheses.age < YOUNG or was_coherent != hypotheses.shared.coherent:
            ensemble.restart(hypotheses.assumed())
            self.refit_need += _NEED_AFTER_A_CHANGE
        modes = hypotheses.fits[hypotheses.leader].modes
        ensemble.members[hypotheses.sensors[:, None], self.batches % MEMBERS, hypotheses.parameters] = modes
        self.refit_need[hypotheses.sensors] += 1
        return done

    def _fit_sensors(self, work: float) -> None:
        shared = self.hypotheses.assumed()
        each = self.ensemble.work_for_a_sensor(shared)
        size = int(np.clip(work / each / _FEWEST_BATCHES, 1, _MOST_IN_A_BATCH))
        # The sensors that get least decide how long charging takes, so their fits come first.
        strength = self.ensemble.strengths()
        self.refit_need = np.minimum(self.refit_need, _MOST_NEED)
        while work > each / 2 and self.refit_need.max() >= 1:
            order = np.lexsort((-self.refit_need / (strength + 1e-30), self.refit_need < 1))[:size]
            sensors = order[self.refit_need[order] >= _JOINS_AT]
            self._fit(sensors, shared)
            work -= each * len(sensors) + _OVERHEAD_OF_A_BATCH

    def _fit(self, sensors: Ints, shared: SharedSettings) -> None:
        seen, links, sensing = (
            self.memory.of(sensors),
            self.links.take(sensors),
            self._sensing().take(sensors),
        )
        likelihood = Likelihood(seen, links, sensing)
        prior = Prior(links, len(shared.offsets), sensing.expected_drain_w, sensing.drain_sd_w)
        self.batches += 1
        fit = self.ensemble.fit(sensors, likelihood, prior, shared, np.random.default_rng(self.batches))
        self.refit_need[sensors] = np.minimum(fit.unsettled, _NEED_AFTER_A_FIT * self.refit_need[sensors])

        moved = sensors[in_a_changed_room(seen, fit.residuals, likelihood.gained, sensing)]
        if len(moved):
            self.memory.keep_newest(moved, KEPT_AFTER_A_CHANGE)
            self.hypotheses.refit_sooner(len(moved) / len(self.refit_need))
            self.refit_need[moved] += _NEED_AFTER_A_CHANGE

    def _conclude(self) -> None:
        dead_chargers, was_dead = self.dead_chargers, self.dead_chargers.dead
        clear = self.memory.gain > _CLEAR_GAIN_SD * self.noise_j[:, None]
        arrived = (clear & (self.memory.stamp > 0)).any()
        dead_chargers.weigh(self.ensemble.members, self.hypotheses.assumed(), bool(arrived))
        for charger in np.flatnonzero(dead_chargers.dead & ~was_dead):
            self.memory.forget_charger(int(charger))
            self.refit_need += 1
        self.rebuild_model()
