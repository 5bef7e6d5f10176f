"""Facts that several commands show must be the same in all of them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import chargectl
from chargectl.config.load import from_data
from chargectl.controller.core.messages import Proposal
from chargectl.controller.policy.probing import with_probes
from chargectl.controller.report.fault_kinds import FaultKind
from chargectl.controller.web.metrics import render
from tests.testbeds import ROOT, case, placed, small, wired, write
from tests.virtual_lab import BOARDS, two_chargers

RACK = BOARDS["modbus"] | {"channels": 4}
QUICK = {"control": {"period_s": 4, "planner": "wgp"}, "radio": {"model": "coherent"}}


@pytest.mark.parametrize(("harvester", "down"), [({}, 0), ({"consumption_uw": 1}, 4)])
def test_a_run_counts_as_down_the_sensors_that_its_periods_did(virtual_lab, run, harvester, down):
    virtual_lab(wired(small(**QUICK, harvester={"capacity_mj": 0.2} | harvester), RACK), world="exact")
    assert run("run", "--until-full").code == 0
    periods = run("export", "--json", "--table", "periods").json["rows"]
    (summary,) = run("export", "--json", "--table", "runs").json["rows"]
    assert (summary["down"], max(period["down"] for period in periods)) == (down, down)
    assert summary["radiated_j"] == pytest.approx(periods[-1]["radiated_j"], rel=0.01)


@pytest.mark.parametrize("count", [5, 6, 20])
def test_every_fault_is_listed_and_counted_however_many_are_alike(count):
    controller = chargectl.Controller(from_data(placed([(0, 0)], [(1, n) for n in range(count)], **QUICK)))
    for at_s in (0, 100):
        controller.period(at_s=at_s)
    status = controller.status()
    assert [fault["id"] for fault in status["faults"]] == controller.testbed.sensor_ids
    assert f"chargectl_faults {count}.0" in render(status).decode()
    assert len(status["fault_lines"]) == 5


def test_the_manual_has_every_kind_of_fault():
    table = (ROOT / "docs/interfaces.md").read_text().partition("### Kinds of fault")[2].partition("###")[0]
    assert not [kind for kind in FaultKind if f"`{kind}`" not in table]


@pytest.mark.parametrize("retest", [None, 1])
def test_a_probe_does_not_inherit_the_planners_phase_steps(retest):
    controller = chargectl.Controller(from_data(small(transmitter={"phase_steps": 4})))
    controller.hear("s1", at_s=0, energy_mj=0)
    request = replace(controller.learn(0), retest=retest)
    planned = Proposal(on=np.ones(3, bool), steps=np.array([1, 2, 3]), by="refined")
    probe = with_probes(planned, request, controller.policy.learning.learner, stuck=np.arange(4) == 0, seed=0)
    assert (probe.by, probe.steps) == ("probe", None)


def test_the_sustain_plan_uses_phase_steps_whatever_planner_the_file_names():
    def plan(planner, steps):
        changes = {"transmitter": {"phase_steps": steps}, "harvester": {"consumption_uw": 5}}
        return chargectl.plan(from_data(small(control={"planner": planner}, **changes)), goal="sustain")

    refined, wgp, no_steps = (
        plan(*each).to_dict()["load"] for each in (("refined", 4), ("wgp", 4), ("wgp", 1))
    )
    assert wgp == pytest.approx(refined)
    assert wgp < 0.9 * no_steps
    assert "need a planner that chooses phase steps" in repr(plan("wgp", 4))


@pytest.mark.parametrize("planner, is_warned", [("wgp", True), ("refined", False)])
def test_check_judges_the_load_without_steps_for_a_planner_that_uses_none(run, planner, is_warned):
    changes = {"transmitter": {"phase_steps": 4}, "harvester": {"consumption_uw": 5, "capacity_mj": 400}}
    data = small(control={"planner": planner}, **changes)
    data["harvester"]["consumption_uw"] *= 0.95 / chargectl.plan(from_data(data), goal="sustain").outlook.load
    write(Path("testbed.toml"), data)
    told = run("check").out
    assert ("leaves every phase step at 0" in told) == ("cannot keep every sensor alive" in told) == is_warned


def test_a_planner_is_known_by_what_it_declares_and_not_by_its_name():
    class refined:
        def plan(self, problem):
            return problem.charger_ids

    run = chargectl.simulate(
        case("paper-00", transmitter={"phase_steps": 2}), refined, model="coherent", max_periods=1
    )
    assert run.periods.all()


def test_the_selftest_keeps_the_rest_and_the_dwell_of_the_interlock(virtual_lab):
    lab = virtual_lab(
        two_chargers(BOARDS["modbus"], control={"period_s": 600}, limits={"max_on_s": 900, "min_dwell_s": 30})
    ).start()
    lab.hold("c1", on=True)
    lab.until(lambda: lab.device.coils[0], 60)
    lab.wait(1)
    lab.kill()
    began, lab.device.moves = lab.time.now, []
    lab.selftest()
    ons = [(at, channel) for at, channel, on in lab.device.moves if on]
    assert [channel for _, channel in ons] == [1]
    assert ons[0][0] >= began + 30
