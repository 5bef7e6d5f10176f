"""Testbeds to test with."""

import csv
from pathlib import Path

import numpy as np
import tomli_w

from chargectl.config.document import read_document
from chargectl.config.load import from_data
from chargectl.model.limits import SetLimits

ROOT = Path(__file__).parent.parent
CASES = ROOT / "tests/cases"
REFERENCE = {row["case"]: row for row in csv.DictReader((CASES / "reference.csv").read_text().splitlines())}


def merged(data, changes):
    both = {key: data[key] | value for key, value in changes.items() if isinstance(data.get(key), dict)}
    return data | changes | both


def case_data(name, **changes):
    return merged(read_document(CASES / f"{name}.toml").data, changes)


def case(name, **changes):
    return from_data(case_data(name, **changes))


def placed(chargers, sensors, **changes):
    """The paper's setting, with c1, c2, ... and s1, s2, ... at these positions."""
    data = {
        "version": 1,
        "name": "lab",
        "control": {"period_s": 20},
        "radio": {"wavelength_m": 0.33},
        "transmitter": {"eirp_w": 4},
        "harvester": {"capacity_mj": 4},
        "chargers": [{"id": f"c{n}", "position_m": list(at)} for n, at in enumerate(chargers, 1)],
        "sensors": [{"id": f"s{n}", "position_m": list(at)} for n, at in enumerate(sensors, 1)],
    }
    return merged(data, changes)


def small(**changes):
    """Three chargers, of which c1 and c2 cancel at s1, and four sensors."""
    return placed([(0, 0), (6.165, 0), (3, 6)], [(3, 0), (1.5, 2.5), (5, 3), (2, 4.5)], **changes)


def wired(data, *boards):
    """The chargers take the boards in turn."""
    chargers = [
        charger | {"board": boards[n % len(boards)]["id"], "channel": n // len(boards) + 1}
        for n, charger in enumerate(data["chargers"])
    ]
    return data | {"boards": list(boards), "chargers": chargers}


def write(path, data):
    path.write_text(tomli_w.dumps(data))
    return path


def no_limits(chargers):
    return SetLimits((), np.zeros((0, chargers)), np.zeros(0), np.ones(chargers, bool))


def with_set_table(testbed, path):
    return testbed.model_copy(update={"radio": testbed.radio.model_copy(update={"table": str(path)})})
