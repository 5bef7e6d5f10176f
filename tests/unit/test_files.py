"""Testbed files and tables, wrong and as people save them."""

import json
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chargectl.config.errors import InputError
from chargectl.config.load import from_data, load
from chargectl.config.table_settings import TableSettings
from chargectl.config.tables.energies import read_energies
from chargectl.config.tables.layout import read_layout
from tests.testbeds import ROOT, small, wired, with_set_table, write

BENCH = (ROOT / "config/examples/bench.toml").read_text()
TABLE = "id,x,y\n007,1.5,2\nAA:BB:CC:00:00:01,3.25,-4\nküche,5,6.125\n"
EXPECTED = [("007", [1.5, 2]), ("AA:BB:CC:00:00:01", [3.25, -4]), ("küche", [5, 6.125])]


def entries(content, name="table.csv", **settings):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    layout = read_layout(TableSettings(file=name, **settings), Path(), "sensors")
    return [(entry["id"], entry.get("position_m")) for _, entry in layout.entries]


def test_every_problem_of_a_file_is_listed_with_its_line(run):
    text = BENCH
    for right, wrong in (
        ("period_s = 20 ", "period_s = -20"),
        ("efficiency =", "eficiency ="),
        ('"sim" ', '"modbuss"'),
        ("channel = 2", "channel = 1"),
        ("[3.0, 6.0]", "[nan, 6.0]"),
        ('id = "s2"', 'id = "s1"'),
        ("[5.0, 3.0]", "[6.165, 0]"),
    ):
        text = text.replace(right, wrong)
    Path("testbed.toml").write_text(text)
    result = run("check", "--json")
    assert result.code == 2 and len(result.json["errors"]) == 7
    for told, on_line in (
        ("greater than 0", "-20"),
        ('Did you mean "efficiency"', "eficiency"),
        ('Did you mean "modbus"', "modbuss"),
        ("already on channel 1", "channel = 1"),
        ("finite", "nan"),
        ("is repeated", '"s1"'),
        ('on top of charger "c2"', "6.165, 0]"),
    ):
        (problem,) = (problem for problem in result.json["errors"] if told in problem)
        assert on_line in text.split("\n")[int(problem.split(":")[1]) - 1]


@pytest.mark.parametrize(
    "changes, told",
    [
        ({"version": 2}, "Upgrade"),
        ({"name": "a/b"}, "topics"),
        ({"http": {"listen": "0.0.0.0:8915"}}, "needs a token"),
        ({"mqtt": {"url": "mqtt://me:hunter2@localhost"}}, "holds a password"),
        ({"control": {"quiet_s": 20}}, "no time to charge"),
        ({"control": {"planner": "gredy"}}, 'Did you mean "greedy"'),
        ({"telemetry": [{"preset": "tasmota", "field": "v"}]}, "1000 times out"),
        ({"boards": [{"id": "a", "driver": "modbus"}]}, "ctl ports"),
        ({"boards": [{"id": "a", "driver": "lcus", "port": "p", "lease_s": 3}]}, "timer"),
        (
            {"boards": [{"id": "a", "driver": "waveshare", "port": "p", "lease_s": 3, "inverted": True}]},
            "end of a lease",
        ),
        ({"boards": [{"id": name, "driver": "modbus", "port": "p"} for name in "ab"]}, "same unit"),
        ({"boards": [{"id": name, "driver": "lcus", "port": "p"} for name in "ab"]}, "RS-485"),
        ({"sensor_table": {"file": "absent.csv"}}, "cannot be read"),
    ],
)
def test_wrong_settings(run, tmp_path, changes, told):
    write(tmp_path / "testbed.toml", small(**changes))
    result = run("check")
    assert result.code == 2 and told in result.err and "hunter2" not in result.err


def test_check_warns_of_a_charger_that_the_limits_never_allow(run, tmp_path):
    write(tmp_path / "testbed.toml", small(limits={"exposure": [{"id": "desk", "position_m": [0.1, 0]}]}))
    result = run("check")
    assert result.code == 0 and '"c1" can never be switched on' in result.out


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.filterwarnings("ignore:.*is not UTF-8")
def test_encodings_and_line_ends(tmp_path, encoding):
    assert entries(TABLE.replace("\n", "\r\n").encode(encoding)) == EXPECTED
    (tmp_path / "t.toml").write_bytes(BENCH.replace("s4", "küche").replace("\n", "\r\n").encode(encoding))
    assert load(tmp_path / "t.toml").sensor_ids[-1] == "küche"


@pytest.mark.parametrize(
    "text",
    [
        TABLE.replace(",", ";").replace(".", ","),
        TABLE.replace(",", "\t"),
        TABLE.replace(",", "   "),
        TABLE.replace("id,x,y", " ID , X (m),Y "),
        "Sensors of lab 2, 2026\n\n" + TABLE.replace("\n", ",\n,,\n"),
        "sep=|\n" + TABLE.replace(",", "|"),
        json.dumps([{"id": name, "x": str(x), "y": y} for name, (x, y) in EXPECTED]),
        json.dumps({"nodes": [{"id": name, "position_m": at} for name, at in EXPECTED]}),
    ],
)
def test_tables_as_people_save_them(text):
    assert entries(text) == EXPECTED


def test_totals_below_a_table_are_passed_over_and_a_note_is_not_taken_for_a_sensor():
    assert entries(TABLE + "Total,9.75,4.125\n") == EXPECTED
    with pytest.raises(InputError, match=r"table.csv:5: .* has no values"):
        entries(TABLE + "measured in March\n")


def test_the_id_column_can_be_picked():
    assert entries("mac,hostname,x,y\n00,a,1,2\n01,b,3,4\n", id_column="MAC")[1][0] == "01"
    assert entries("1 2 007\n", columns=["x", "y", "id"]) == [("007", [1, 2])]


@pytest.mark.parametrize(
    "content, told",
    [
        ('id,x,y\na,"1,234",2.5\n', "table.csv:2.*ambiguous"),
        ("id,x,y\na,1,5,2\n", "table.csv:2.*decimal comma"),
        ("id,x,y\na,1,2\nb,one,2\n", "table.csv:3.*not a number"),
        ("id,x (px),y (px)\na,1,2\n", r"x \(px\)"),
        ("", "no rows"),
        (b"PK\x03\x04", "binary data"),
        (b"a,1,2\n" * 100_002, "limit of 100000 rows"),
        (b"x" * (17 << 20), "limit of 16 MB"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_unclear_is_refused_with_its_place(content, told):
    with pytest.raises(InputError, match=told):
        entries(content)


PIECES = [
    "id",
    "x",
    "y",
    "set",
    "c1",
    "s1",
    "energy_mj",
    "dbm",
    "efficiency",
    "1",
    "2,5",
    "-3.5",
    "1e999",
    "nan",
    ",",
    ";",
    '"',
    "#",
    "[",
    "]",
    "{",
    "}",
    ":",
    "=",
    "é",
]


@given(
    st.binary(max_size=80)
    | st.lists(st.sampled_from([*PIECES, " ", "\n", "\n", "\t", "\r"]), max_size=30).map(
        lambda p: "".join(p).encode()
    )
)
def test_no_bytes_crash_a_reader(content):
    testbed, path = from_data(small()), Path("table.csv")
    path.write_bytes(content)
    for read in (
        lambda: entries(content),
        lambda: read_energies(path, testbed),
        lambda: testbed.read_curve(str(path)),
        lambda: with_set_table(testbed, path).read_set_table(),
        lambda: load(path),
    ):
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            assert read() is not None


def paths(node, prefix=()):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield (*prefix, key)
        yield from paths(value, (*prefix, key)) if isinstance(value, dict | list) else ()


def full_file():
    limits = {"max_on": 2, "exposure": [{"id": "desk", "position_m": [1, 1]}]}
    data = small(
        limits=limits,
        telemetry=[{"preset": "zigbee2mqtt"}],
        mqtt={"url": "mqtt://localhost"},
        http={"listen": "off"},
    )
    return wired(
        data | {"store": {"dir": "state"}}, {"id": "a", "driver": "modbus", "port": "p", "channels": 8}
    )


@pytest.mark.parametrize("value", ["", "x\0", -1, 1e300, float("nan"), True, [], [[]], {}, {"a": 1}], ids=str)
def test_no_value_in_any_place_crashes_the_loader(value):
    for *parents, key in paths(full_file()):
        node = data = json.loads(json.dumps(full_file()))
        for parent in parents:
            node = node[parent]
        node[key] = value
        with suppress(InputError):
            assert from_data(data).chargers


@pytest.mark.parametrize(
    "name, count", [("intel_mote_locs.txt", 54), ("iotlab_grenoble.csv", 250), ("iotlab_lille.json", 232)]
)
def test_real_layouts_load_unchanged_and_plan_and_simulate_to_full(run, shared_data, name, count):
    assert run("init", "--sensors", shared_data / name, "--json").json["sensors"] == count
    assert run("plan", "--dry-run", "--json", "--budget", 0.1).json["complete"]
    assert run("sim", "run", "--json", "--budget", 0.05).json["rounds"][0]["complete"]


@pytest.mark.parametrize("name, efficiency", [("datasheet_t0", 0.59), ("measured_t1250", 0.31)])
def test_real_curves(shared_data, name, efficiency):
    file = str(shared_data / f"P2110B_915_{name}.csv")
    stated = {
        "read_as": {"efficiency": "efficiency (%)"},
        "ignore": ["buffer_voltage_mv", "resistance", "pwr_pw"],
    }
    curve = from_data(small(tables=[{"file": file, **stated}])).read_curve(file)
    assert np.interp(1e-3, curve.input_w, curve.output_w) / 1e-3 == pytest.approx(efficiency, abs=0.015)
