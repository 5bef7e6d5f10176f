"""Plans for sensors that drain."""

import numpy as np
import pytest

from chargectl.config.load import from_data
from chargectl.model import build
from tests.loads import drains_at, least_radiation
from tests.testbeds import case_data, write
from tests.unit.test_sustain import lab

SUSTAIN = ("plan", "--dry-run", "--goal", "sustain")


@pytest.mark.parametrize(
    ("name", "load", "limits"), [("paper-03", 0.5, {}), ("paper-04", 0.9, {"max_on": 4})]
)
def test_the_load_and_the_radiation_are_those_of_programs_over_all_sets(run, tmp_path, name, load, limits):
    data = case_data(name, limits=limits)
    testbed = from_data(data)
    model = build.fixed_model(testbed, "coherent")
    drains_uw = drains_at(load, testbed, model, 0)
    for sensor, uw in zip(data["sensors"], drains_uw, strict=True):
        sensor["consumption_uw"] = uw
    write(tmp_path / "testbed.toml", data)
    result = run(*SUSTAIN, "--json", "--budget", 20)
    plan = result.json
    assert result.code == 0 and plan["sustainable"] and plan["proven"] and plan["limiting"]
    assert plan["load"] == pytest.approx(load, rel=1e-4)
    assert plan["radiated_w"] == pytest.approx(least_radiation(testbed, model, drains_uw), rel=1e-4)
    assert [limit["name"] for limit in plan["limits"]] == [f"{k} = {v}" for k, v in limits.items()]

    sets = np.array([np.isin(testbed.charger_ids, entry["on"]) for entry in plan["mix"]])
    shares = np.array([entry["share"] for entry in plan["mix"]])
    assert shares.sum() <= 1 + 1e-6 and sets.sum(axis=1).max() <= limits.get("max_on", 12)
    assert (shares @ model.energy(sets) / 20e-6 >= np.array(drains_uw) * (1 - 1e-5)).all()


def test_an_overload_says_who_goes_down_and_when_and_check_warns(run, tmp_path):
    write(tmp_path / "testbed.toml", lab(uses={"middle": 5000}))
    result = run(*SUSTAIN, "--json")
    middle = result.json["sensors"][2]
    assert result.code == 3 and result.json["load"] > 1 and result.json["given_up"] == ["middle"]
    usable_j = 0.05 / 2 * (1.25**2 - 1.02**2)
    assert middle["down_after_s"] == pytest.approx(usable_j / (5000 - middle["harvest_uw"]) * 1e6)
    text = run(*SUSTAIN, "--plot", "mix.png").out
    assert "middle uses 5.0 mW and can get at most" in text and "middle goes down first" in text
    checked = run("check")
    assert checked.code == 0 and "the load is 1.22" in checked.out

    write(tmp_path / "testbed.toml", lab())
    assert "the load is" not in run("check").out


def test_a_plan_to_fill_allows_for_consumption(run, tmp_path):
    data = lab("fill", uses={"middle": 300})
    testbed = from_data(data)
    write(tmp_path / "testbed.toml", data)
    plan, model = run("plan", "--dry-run", "--json").json, build.fixed_model(testbed, "coherent")
    stored, filled, capacity = np.zeros(8), np.zeros(8, bool), build.capacities(testbed)
    for period in plan["periods"]:
        gain = model.energy(np.isin(testbed.charger_ids, period["on"])[None])[0] - 20 * build.drains(testbed)
        stored = np.clip(stored + gain, 0, capacity)
        filled |= stored >= capacity * (1 - 1e-9)
    assert plan["complete"] and filled.all()

    write(tmp_path / "testbed.toml", lab("fill", uses={"middle": 5000}))
    result = run("plan", "--dry-run", "--json")
    assert result.code == 3 and result.json["unreachable"] == ["middle"]
    assert "uses 5.0 mW and can get at most" in result.json["reasons"]["middle"]
