"""The slow half of a period: learn from what was seen, then plan. It may run on a thread of its own."""

from dataclasses import dataclass, replace

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.messages import Knowledge, Proposal, Situation
from chargectl.controller.core.progress import FIRST_PAUSE, LONGEST_PAUSE
from chargectl.controller.planners import wgp
from chargectl.controller.planners.pacing import next_set
from chargectl.controller.planners.problem import NEVER, Deadline, Problem, Schedule
from chargectl.controller.planners.reach import why_unfilled
from chargectl.controller.planners.registry import make_planner
from chargectl.controller.policy.probes import probe
from chargectl.model import build
from chargectl.model.arrays import Bools
from chargectl.model.learning.learner import Learner

_REFITS_A_SECOND = 500  # sensors, for each second of budget; leaves about two thirds to the planner


def make_learner(testbed: Testbed) -> Learner:
    return Learner(
        build.gains(testbed),
        build.transmitters(testbed).bearings(build.positions(testbed.sensors)),
        build.harvesters(testbed),
        testbed.control.charging_s,
        testbed.control.reading_noise * build.capacities(testbed),
        build.drains(testbed),
    )


@dataclass(frozen=True)
class PlanRequest:
    situation: Situation
    knowledge: Knowledge
    problem: Problem
    retest: int | None  # a charger to try alone


class Policy:
    STATE = ("learner", "refits", "retest_at", "retest_pause")

    def __init__(self, testbed: Testbed, seed: int = 0) -> None:
        self.testbed, self._seed = testbed, seed
        self.refits = max(16, int(_REFITS_A_SECOND * testbed.control.budget_s))  # sensors, in one period
        self._capacity, self._eirp_w = build.capacities(testbed), build.eirps(testbed)
        self.learner = make_learner(testbed) if testbed.radio.model == "learned" else None
        self.retest_at, self.retest_pause = np.zeros((2, len(testbed.chargers)), int)
        if self.learner:
            self.refresh()
        else:
            self.knowledge = Knowledge.fixed(testbed, testbed.radio.model)
        self._planner = make_planner(testbed.control.planner, self.knowledge.model)

    def refresh(self) -> None:
        """Take up what the learner now believes."""
        if learner := self.learner:
            dead = {int(c): self._accusation(learner, int(c)) for c in np.flatnonzero(learner.suspects.dead)}
            phases = learner.phases if learner.shifted else None
            self.knowledge = Knowledge(
                learner.model(), learner.noise_j, learner.drain_w, dead, phases, learner.hypothesis.coherence
            )

    def think(self, situation: Situation, deadline: Deadline) -> Proposal:
        """All the steps in one, for callers that have no boundary to keep."""
        return self.propose(self.study(situation), deadline)

    def study(self, situation: Situation) -> PlanRequest:
        budget_s, limits = self.testbed.control.budget_s, situation.limits
        if learner := self.learner:
            for observations in situation.observations:
                learner.observe(observations)
            if learner.refit(self.refits):
                self.refresh()
            self.knowledge = replace(self.knowledge, drain_w=learner.drain_w)
            limits = limits.without(learner.suspects.dead | self._badly_drawn(learner, situation))
        problem = Problem(
            self.knowledge.model, situation.missing, self._capacity, self._eirp_w, limits, situation.on,
            budget_s, situation.round_period, self._seed + situation.period, next_only=True,
        )  # fmt: skip
        return PlanRequest(situation, self.knowledge, problem, self._due_for_retest(situation))

    def _badly_drawn(self, learner: Learner, situation: Situation) -> Bools:
        """Where phases are drawn at each switch, a charger that now cancels is rested, to draw again."""
        rested = np.zeros_like(situation.on)
        if learner.hypothesis.fading and situation.on.sum() > 1 and situation.observations:
            seen, expected = situation.observations[-1], self.knowledge.model.energy(situation.on[None])[0]
            neediest = (situation.missing / np.maximum(expected, 1e-30) * (expected > 0)).argmax()
            rates = seen.gain / np.maximum(seen.seconds.sum(axis=1), 1e-9) * self.testbed.control.charging_s
            if ((seen.sensors == neediest) & (rates < 0.5 * expected[neediest])).any():
                rested[np.argsort(np.abs(learner.gains[neediest]) * situation.on)[-2]] = True
        return rested

    def _due_for_retest(self, situation: Situation) -> int | None:
        """A doubted charger whose pause is over, and near which some sensor could show that it works."""
        if self.learner is None:
            return None
        dead, doubted = self.learner.suspects.dead, self.learner.suspects.doubted
        self.retest_pause[~doubted], self.retest_at[~doubted] = 0, 0
        newly = dead & (self.retest_pause < FIRST_PAUSE)
        self.retest_pause[newly], self.retest_at[newly] = FIRST_PAUSE, situation.period + 2 * FIRST_PAUSE
        usable = situation.limits.addable(np.zeros_like(dead)) & ~situation.resting
        for charger in np.flatnonzero(doubted & usable & (self.retest_at <= situation.period)):
            power = np.abs(self.learner.gains[:, charger]) ** 2 * (situation.missing > 0.2 * self._capacity)
            if not situation.blind and (power > 1.5 * self.learner.harvesters.threshold_w).any():
                self.retest_pause[charger] = min(2 * self.retest_pause[charger] or 1, LONGEST_PAUSE)
                self.retest_at[charger] = situation.period + self.retest_pause[charger]
                return int(charger)
        return None

    def propose(self, brief: PlanRequest, deadline: Deadline) -> Proposal:
        if not len(brief.problem.asking):
            return self._proposal(brief, Schedule(), self.testbed.control.planner)
        try:
            schedule = self._planner.plan(brief.problem, deadline)
            return self._proposal(brief, schedule, self.testbed.control.planner)
        except Exception as error:  # a planner may be anybody's code
            return self.stand_in(brief, f"raised {error!r}")

    def stand_in(self, brief: PlanRequest, trouble: str) -> Proposal:
        """WGP's answer, for a period in which the planner has none."""
        schedule = wgp.Wgp().plan(brief.problem, NEVER)
        return replace(self._proposal(brief, schedule, "wgp"), trouble=trouble)

    def with_length(self, proposal: Proposal, brief: PlanRequest, deadline: Deadline) -> Proposal:
        """For a planner that looks only one period ahead, WGP's length stands in for the time to full."""
        if proposal.periods_left is not None:
            return proposal
        periods = 0
        for run in wgp.runs(replace(brief.problem, next_only=False)):
            periods += run.periods
            if deadline.passed():
                return proposal
        return replace(proposal, periods_left=periods or None)

    def _proposal(self, brief: PlanRequest, schedule: Schedule, by: str) -> Proposal:
        situation, problem = brief.situation, brief.problem
        on = np.array(next_set(schedule, problem, situation.resting), bool).reshape(len(situation.on))
        whole = (
            len(schedule) > 1 or not problem.short(problem.missing - schedule.delivered(problem.model)).any()
        )
        proposal = Proposal(
            on, brief.knowledge, by, situation.blind, periods_left=len(schedule) if whole else None
        )
        stuck = not schedule.runs and len(problem.asking) > 0
        if self.learner is None:
            stuck &= situation.whole and not situation.blind
            alone = problem.model.alone() if stuck else np.zeros(0)
            return replace(
                proposal, hopeless={int(s): why_unfilled(problem, s, alone) for s in problem.asking if stuck}
            )
        if by == "all-on":  # the baseline stays what it claims to be
            return proposal
        if brief.retest is not None:
            return replace(proposal, on=np.arange(len(on)) == brief.retest, by="probe")
        starving = problem.short(problem.missing) if stuck else situation.starving
        if starving.any() and (stuck or situation.blind or not situation.probed_last):
            return self._probe(self.learner, proposal, situation, starving)
        return proposal

    def _probe(self, learner: Learner, proposal: Proposal, situation: Situation, starving: Bools) -> Proposal:
        """Probes may use a charger that seems dead, which is also how it gets cleared."""
        sensor = int(np.where(starving, situation.probes, np.inf).argmin())
        strength = np.abs(learner.gains[sensor]) ** 2
        attempt = int(situation.probes[sensor] if strength.any() else situation.probes.sum())
        limits = situation.limits.without(situation.resting)
        on = probe(strength, attempt, limits, np.random.default_rng([self._seed, situation.period]))
        if not on.any() and situation.whole and not situation.blind and not situation.resting.any():
            reason = "the limits allow no charger to be on"
            return replace(proposal, hopeless=dict.fromkeys(np.flatnonzero(starving).tolist(), reason))
        return replace(proposal, on=on, by="probe", probe_for=sensor)

    def _accusation(self, learner: Learner, charger: int) -> str:
        sensor, expected, observed = learner.suspects.evidence(charger)
        threshold = learner.harvesters.threshold_w[sensor]
        seen = (
            f"{observed * 1e6:.0f} µW" if observed else f"less than its threshold of {threshold * 1e6:.0f} µW"
        )
        return (
            f"its energy does not arrive: with it on, {self.testbed.sensors[sensor].id} should get about "
            f"{expected * 1e6:.0f} µW and gets {seen}"
        )
