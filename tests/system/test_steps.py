"""One charge through real serial I/O, with the phase steps on relays."""

import csv
import json
from itertools import pairwise

from tests.lab import RACK
from tests.testbeds import case_data, wired


def test_the_papers_network_is_filled_with_steps_that_change_only_while_off(make_lab):
    data = case_data("paper-02", control={"period_s": 0.5}, transmitter={"phase_steps": 4})
    data["sensors"] = [sensor | {"capacity_mj": 0.1} for sensor in data["sensors"]]
    data = wired(data, RACK | {"channels": 24})
    data["boards"].append({"id": "lines", "driver": "numato", "port": "lines", "channels": 16})
    for number, charger in enumerate(data["chargers"]):
        first = 13 + 2 * number if number < 6 else 2 * number - 11
        charger |= {"phase_board": "rack" if number < 6 else "lines", "phase_channels": [first, first + 1]}
    lab = make_lab(data, world="exact")
    bench, seen = lab.bench, []
    for wire in bench.wires:
        wire.on_change = lambda switch=wire.on_change: (
            switch(),
            seen.append((bench.powered(), bench.steps())),
        )

    daemon = lab.start("run", "--until-full", "--json")
    assert daemon.end() == 0 and json.loads(daemon.output)["complete"]
    assert bench.levels().min() >= 0.98 and not any(board.mask for board in bench.boards.values())
    used = set()
    for (was_on, before), (on, after) in pairwise(seen):
        for charger in range(12):
            assert not on[charger] or before[charger] == after[charger], (charger, was_on, before, after)
            used |= {after[charger]} if on[charger] else set()
    assert len(used) > 1

    rows = json.loads(lab.ctl("export", "--table", "periods", "--json").stdout)["rows"]
    busy = max(rows, key=lambda row: sum(row["phase_step"].values()))
    name, step = max(busy["phase_step"].items(), key=lambda entry: entry[1])
    assert step and list(busy["phase_step"]) == busy["on"]
    assert f"{name} is on at phase step {step}" in lab.ctl("why", name, "--period", busy["period"]).stdout
    published = {period["period"]: period["phase_step"] for period in lab.periods()}
    assert published[busy["period"]] == busy["phase_step"]
    switches = list(csv.DictReader(lab.ctl("export", "--table", "switches").stdout.splitlines()))
    assert all(len(row["on"].split()) == len(row["phase_step"].split()) for row in switches)
    replay = json.loads(lab.ctl("replay", "--planner", "wgp", "--json").stdout)
    assert not replay["skipped"]
    assert busy["phase_step"] in [each["recorded_phase_step"] for each in replay["differences"]]
