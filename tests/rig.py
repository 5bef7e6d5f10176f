"""A core and its policy in virtual time, with perfect boards."""

from chargectl.config.load import from_data
from chargectl.controller.core.core import Core
from chargectl.controller.core.events import Conditions, PeriodBegan, PlanningBegan, Reading, ReadingsHeard
from chargectl.controller.planners.problem import NEVER
from chargectl.controller.policy.fill import Fill
from chargectl.controller.report.build_status import describe
from chargectl.controller.report.why import why
from tests.testbeds import merged, placed, wired

RUNNING = Conditions(stopped=False, connected=True, leader=True)
SURROUNDINGS = {
    "fault_lines": [],
    "time": 0.0,
    "launched": 0.0,
    "pid": 1,
    "stops": [],
    "inhibits": [],
    "boards": [],
    "broker": {"address": None, "connected": True},
    "faults": [],
    "messages": {},
}


class Rig:
    """c1 and c2 cancel at s1."""

    def __init__(self, *boards, latency_s=0.0, **changes):
        data = placed([(0, 0), (6.165, 0)], [(3, 0)], radio={"model": "coherent"}, control={"planner": "wgp"})
        self.policy = Fill(from_data(wired(merged(data, changes), *boards or [{"id": "a", "driver": "sim"}])))
        self.core = Core(self.policy.testbed, self.policy.learning.knowledge, 0.0, latency_s=latency_s)
        self.core.handle(RUNNING)
        self.confirm(0.0)

    def hear(self, at, reading_mj):
        self.core.handle(ReadingsHeard([Reading(0, reading_mj / 1e3, at)]))

    def study(self, at):
        self.core.handle(PlanningBegan(at))
        return self.policy.study(self.core.situation(at))

    def period(self, at, reading_mj=None):
        if reading_mj is not None:
            self.hear(at, reading_mj)
        self.core.handle(PeriodBegan(at, self.policy.propose(self.study(at), NEVER)))
        return self.step(at)

    def confirm(self, at):
        for report in self.core.relays.perfect_reports(at):
            self.core.handle(report)

    def step(self, at):
        self.core.settle(at)
        return self.core.relays.commanded.tolist()

    def why(self, name, at):
        return why(describe(self.core, at, SURROUNDINGS, {}), name)
