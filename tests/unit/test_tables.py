"""Tables as labs have them: titles, units, columns named outright, and nothing dropped unseen."""

import json
import shlex
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

from chargectl.config.errors import InputError
from chargectl.config.load import from_data, load
from chargectl.config.schema import Charger, Sensor
from chargectl.config.table_settings import TableSettings
from chargectl.config.tables import quantities
from chargectl.config.tables.energies import read_energies
from chargectl.config.tables.layout import read_layout
from chargectl.controller.record.export import write_csv
from tests.testbeds import ROOT, placed, small, with_set_table, write

pytestmark = pytest.mark.filterwarnings("always::chargectl.config.text.InputWarning")


@pytest.fixture
def sample(tmp_path):
    """Puts a folder of tests/inputs in the working folder."""

    def copy(number):
        (folder,) = (ROOT / "tests/inputs").glob(f"{number}-*")
        shutil.copytree(folder, tmp_path, dirs_exist_ok=True)

    return copy


@pytest.fixture
def init(run):
    def sensors(*arguments):
        result = run("init", "--force", "--sensors", *arguments)
        assert result.code == 0, result.err
        with warnings.catch_warnings(action="ignore"):
            return load(Path("testbed.toml")).sensors, result.out + result.err

    return sensors


def layout(text, role="sensors", name="t.csv", **settings):
    Path(name).write_text(text)
    return read_layout(TableSettings(file=name, **settings), Path(), role)


def first(text, role="sensors", **settings):
    return layout(text, role, **settings).entries[0][1]


def efficiency_at_1_mw(text, **settings):
    Path("curve.csv").write_text(text)
    curve = from_data(small(tables=[{"file": "curve.csv", **settings}])).read_curve("curve.csv")
    return round(np.interp(1e-3, curve.input_w, curve.output_w) / 1e-3, 3)


def periods(run, *options):
    return run("plan", "--dry-run", "--json", *options).json["periods"]


def test_an_eirp_in_dbm_is_held_to_the_exposure_limit(sample, run, init):
    sample("01")
    assert load(Path("testbed.toml")).chargers == load(Path("right.toml")).chargers
    assert "can never be switched on" in run("check").out and not periods(run)
    (sensor,), _ = init("sensors.csv")
    assert (sensor.efficiency, sensor.gain_dbi, sensor.capacity_mj) == (0.5, 6, 40)
    assert sensor.position_m == [3, 0, 2.5]
    assert init("greek-mu.csv")[0][0].threshold_uw == 10


@pytest.mark.parametrize(
    "number, command, told",
    [
        ("02", "init --sensors s.csv", "s.csv:2: a quote"),
        ("11", "check -c win.toml", "backslash"),
        ("11", "check -c ghz.toml", "really 2.4 MHz"),
        ("11", "init --sensors six.csv", "ctl init --columns"),
        ("12", "check", "curve.csv:4"),
        ("14", "init --sensors s.yml", "YAML, which is not read"),
        ("14", "check -c two.yml", "YAML, which is not read"),
        ("15", "check -c hex.toml", 'id = "0x6743"'),
    ],
)
def test_samples_that_are_refused(sample, run, number, command, told):
    sample(number)
    result = run(*command.split())
    assert result.code == 2 and told in result.err


def test_samples_of_curves(sample, run):
    sample("03")
    assert len(periods(run)) == len(periods(run, "-c", "right.toml")) == 15
    sample("04")
    assert efficiency_at_1_mw(Path("curve.txt").read_text()) == 0.55


def test_a_presets_voltage_and_a_sensors_capacitance_give_its_capacity(sample, init):
    sample("05")
    assert [round(init(name)[0][0].capacity_j * 1e3, 2) for name in ("s.csv", "kit.csv")] == [0.78, 39.06]


def test_rows_with_no_ids_are_numbered(sample, init):
    sample("06")
    for name in ("s.csv", "header.csv"):
        sensors, said = init(name)
        assert [s.id for s in sensors] == ["1", "2", "3"] and sensors[0].position_m == [3, 1, 0.5]
        assert "numbered" in said


def test_positions_are_read_or_their_lack_is_told(sample, init, run):
    sample("07")
    assert init("xpos.csv")[0][0].position_m == init("position_m.csv")[0][0].position_m == [3, 1]
    assert init("latlon.csv")[0][0].position_m == [0, 0]
    assert "reach every sensor" not in init("gap.csv")[1]
    assert '"s2"' in run("plan", "--dry-run").err
    Path("odd.csv").write_text("id,across,along\ns1,300,100\n")
    said = init("odd.csv")[1]
    assert "no position was read" in said and "across, along" in said and "reach every" not in said
    sensors, said = init("odd.csv", "--read-as", "across=x (cm)", "--read-as", "3=y_cm")
    assert sensors[0].position_m == [3, 1] and "warning" not in said


def test_samples_of_units_comments_and_paths(sample, init, run, monkeypatch, tmp_path):
    sample("08")
    assert [s.position_m for s in init("s.csv")[0]] == [[3, 0.5], [1.5, 2.5]]
    sample("09")
    sensors, said = init("s.csv")
    assert [s.id for s in sensors] == ["s1"] and "2 rows skipped" in said
    sample("10")
    assert "nothere.csv) is unused" in run("plan", "--dry-run").err
    sample("11")
    monkeypatch.setenv("HOME", str(tmp_path))
    assert run("check", "-c", "home.toml").code == 0
    (sensor,), said = init("six.csv", "--columns", "id,-,x,y,z,-")
    assert (sensor.id, sensor.position_m) == ("153", [2, 4.8, 16.05]) and "warning" not in said


def test_ids_with_blanks_are_told_apart(sample, run):
    sample("15")
    assert "'rack A' 'rack B'" in run("plan", "--dry-run", "--planner", "all-on", "-c", "blank.toml").out
    with Path("out.csv").open("w") as file:
        write_csv(file, ["on"], [{"on": ["rack A", "küche"]}])
    assert shlex.split(Path("out.csv").read_text().split("\n")[1]) == ["rack A", "küche"]


@pytest.mark.parametrize(
    "role, title, cell, key, value",
    [
        ("chargers", "EIRP [mW]", "500", "eirp_w", 0.5),
        ("chargers", "eirp_dBW", "10", "eirp_w", 10),
        ("chargers", "Tx EIRP / dBm", "30", "eirp_w", 1),
        ("chargers", "EIRP", "36.0206 dBm", "eirp_w", 4),
        ("chargers", "ERP (W)", "2", "eirp_w", 3.281),
        ("chargers", "Heading (°)", "90", "heading_deg", 90),
        ("chargers", "phase_rad", "3.14159", "phase_deg", 180),
        ("chargers", "Beamwidth", "60", "beam_deg", 60),
        ("sensors", "PCE [%]", "0.5", "efficiency", 0.005),
        ("sensors", "efficiency", "45%", "efficiency", 0.45),
        ("sensors", "efficiency", "45", "efficiency", 0.45),
        ("sensors", "Sensitivity (dBm)", "-20", "threshold_uw", 10),
        ("sensors", "gain_dBd", "0", "gain_dbi", 2.15),
        ("sensors", "Capacity in J", "0.5", "capacity_mj", 500),
        ("sensors", "Cap (µF)", "470", "capacitance_f", 470e-6),
        ("sensors", "full_mV", "1250", "full_v", 1.25),
        ("sensors", "consumption (mW)", "0.01", "consumption_uw", 10),
        ("sensors", "height_mm", "1500", "position_m", [1, 2, 1.5]),
    ],
)
def test_a_title_is_a_quantity_and_a_unit(role, title, cell, key, value):
    assert first(f"id,x,y,{title}\na,1,2,{cell}\n", role)[key] == pytest.approx(value, rel=1e-3)


def test_every_key_of_an_entry_can_be_a_column():
    for kind, known in ((Charger, quantities.CHARGERS), (Sensor, quantities.SENSORS)):
        assert set(kind.model_fields) - {"id", "position_m"} <= {quantity.key for quantity in known}


@pytest.mark.parametrize(
    "text",
    [
        "id,X-coordinate [cm],Y-coordinate [cm]\na,300,50\n",
        "id,x,y\n,mm,mm\na,3000,500\n",
        "```\nid,x (cm),y (cm),note\n,cm,-,\na,300,50\n```\n",
        "#,x,y,unit\n// b,1,1\na,3,0.5,\nc,1,1,m\n",
        "id,x,y\na,3 m,50 cm\n",
        "id,x,y,Units\na,3000,500,millimetres\nb,1,2,m\n",
        "id  x (cm)  y (cm)\na 300 50\n",
        "# Node ID X pos Y pos\na 3 0.5\n",
        'id;Position (cm)\na;"(300; 50)"\n',
        "| id | x | y |\n|---|---|---|\n| a | 3 | 0.5 |\n",
        'id,x,y,note\n# 5" from the wall\na,3,0.5,"two\nlines"\n',
        "id,x,y,location,height,unit\na,3,0.5,kitchen,low,B\n",
        json.dumps({"unit": "cm", "nodes": [{"id": "a", "position": {"x": 300, "y": 50}}]}),
        json.dumps([{"id": "a", "position": [3, 0.5]}]),
    ],
)
def test_ways_to_write_one_position(text):
    assert first(text) == {"id": "a", "position_m": [3, 0.5]}


@pytest.mark.parametrize(
    "role, text, told",
    [
        ("chargers", "id,x,y,EIRP\na,1,2,36\n", "in which unit"),
        ("chargers", "id,x,y,EIRP (dBµV)\na,1,2,36\n", "in which unit"),
        ("sensors", "id,x (m),y (m),unit\na,1,2,cm\n", "t.csv:2.* in cm and in m"),
        ("sensors", "id,x,y,unit\na,1,2,cm\nb,1,2,cubits\n", 't.csv:3.*"cubits"'),
        ("sensors", "id,x (cm),y\na,100,200\n", '"y" in metres, or in cm'),
        ("sensors", "id,x,y,unit\na,1,2,cm\nb,1,2,\n", "t.csv:3.*has no unit"),
        ("sensors", "Knoten,x,y\n5,1,2\n7,2,3\n", "id_column.*Knoten"),
        ("sensors", 'id,note,x,y\na,"door,1,2\nb,ok",2,2\n', "t.csv:2: a quote"),
        ("sensors", "id,x,y\na,1 W,2\n", 't.csv:2.*"W"'),
        ("sensors", "id,x,y,efficiency\na,1,2,0.3\nb,1,3,0.4\nc,1,4,35\n", "t.csv:4.*shares"),
        ("sensors", 'id,x,y,n\na,1,2,"open\nb,1,3,ok\nc,1,4,"ok"\nd,1,5,\n', "t.csv:2: a quote"),
        ("sensors", "id,lat,lon\na,52,6\nb,6,52\n", "t.csv:3.*swapped"),
        ("sensors", "- id: a\n  x: 1\n  y: 2\n", "YAML"),
        ("sensors", "Positions in cm\na 100 200\n", "t.csv:1.*names a unit"),
    ],
)
def test_what_could_be_misread_is_refused(role, text, told):
    with pytest.raises(InputError, match=told):
        layout(text, role)


def test_a_unit_that_is_not_applied_is_warned_of():
    assert '"px" is no unit' in layout("id,x,y,unit\na,1,2,px\n").account.ignored[0]
    assert "t.csv:1: speaks of cm" in layout("# all in cm\nid,x,y\na,1,2\n").account.doubts[0]


def test_ids_may_start_with_a_hash_if_all_do_or_in_quotes():
    for text in ("id,x,y\n#1,1,2\n#2,3,4\n", 'id,x,y\n"#1",1,2\n2,3,4\n'):
        assert first(text)["id"] == "#1"


def test_both_tables_share_one_origin_of_latitude_and_longitude():
    Path("c.csv").write_text("id,lat,lon\nc1,52°N,6 E\n")
    Path("s.csv").write_text("id,Latitude,Longitude,alt\ns1,52.0001,6.0001,1.5\n")
    tables = {"charger_table": {"file": "c.csv"}, "sensor_table": {"file": "s.csv"}}
    with pytest.warns(match=r"origin_deg = \[52.0, 6.0\]"):
        testbed = from_data(placed([], [], **tables))
    # At 52 degrees, a degree is 68,678 m of longitude and 111,267 m of latitude.
    assert testbed.sensors[0].position_m == pytest.approx([6.8678, 11.1267, 1.5], abs=1e-3)


def test_every_command_warns_of_ignored_numbers_until_the_file_says_so(run, tmp_path):
    Path("s.csv").write_text("id,x (cm),y (cm),RSSI,note\nt1,100,100,-70,door\n")
    Path("curve.csv").write_text("level_dbm,efficiency,Vout\n-10,30,1.1\n0,60,1.2\n")
    data = small(sensor_table={"file": "s.csv"}, harvester={"curve": "curve.csv"})
    commands = ["check", "plan --dry-run --planner wgp", "off", "stop", "resume", "status"]
    write(tmp_path / "testbed.toml", data)
    for command in commands:
        told = run(*command.split()).err
        assert told.count('column "RSSI"') == told.count('column "Vout"') == 1 and "note" not in told, command
    report = run("check", "--json").json
    assert [(c["column"], c["read_as"], c["unit"]) for c in report["tables"][0]["columns"]][1:4] == [
        ("x (cm)", "x", "cm"),
        ("y (cm)", "y", "cm"),
        ("RSSI", None, None),
    ]
    assert any("RSSI" in warning for warning in report["warnings"])
    data["sensor_table"]["ignore"] = ["rssi"]
    write(tmp_path / "testbed.toml", data | {"tables": [{"file": "curve.csv", "ignore": ["Vout"]}]})
    assert not any("ignored" in run(*command.split()).err for command in commands)


def test_no_table_hinders_a_stop(run, tmp_path):
    Path("c.csv").write_text("id,x,y,EIRP,board,channel,inverted\nc9,one,2,36,a,1,yes\n")
    write(tmp_path / "testbed.toml", small(sensor_table={"file": "c.csv"}))
    assert run("stop").code == run("off").code == 0


@pytest.mark.parametrize(
    "text",
    [
        "Pin [dBm],PCE [%]\n-10,30\n0,60\n",
        "# Input power (µW) Efficiency (%)\n0 0\n100 30\n1000 60\n",
        "P_in (mW);P_out (µW)\n0,1;30\n1;600\n",
        "freq,dBm,eta\n915e6,-10,0.3\n915e6,0,0.6\n2.4e9,-10,0.1\n2.4e9,0,0.2\n",
        "Pin (dBm),868 MHz,915 MHz,2.45 GHz\n-10,20,30,2\n0,50,60,4\n",
        "level_dbm,eff_868,eff_915\n-10,20,30\n0,50,60\n",
        "level_dbm,efficiency\n-10,30\n0,59.5\n0,60.5\n",
    ],
)
def test_ways_to_write_one_curve(text):
    assert efficiency_at_1_mw(text) == 0.6


def test_several_curves_are_never_averaged():
    loads = "level_dbm,efficiency,load\n-10,30,1k\n0,60,1k\n-10,20,10k\n0,40,10k\n"
    for text, told in (
        (loads, 'column "load"'),
        (loads.replace("-10,20", "-9,20").replace("0,40", "1,40"), 'column "load"'),
        ("level_dbm,efficiency\n-10,30\n0,60\n-10,20\n0,40\n", "curve.csv:2.*several curves"),
        ("dbm,efficiency\n" + "".join(f"{n},{30 + n % 2 * 20}\n" for n in range(8)), "several curves"),
        ("level_dbm,eff 1k,eff 10k\n-10,30,20\n0,60,40\n", "eff 1k, eff 10k"),
        ("level_dbm,efficiency,MHz\n-10,30,2450\n0,60,2450\n", "no curve near"),
    ):
        with pytest.raises(InputError, match=told):
            efficiency_at_1_mw(text)
    with pytest.raises(InputError, match='column "load"'):
        efficiency_at_1_mw(loads, ignore=["load"])
    assert efficiency_at_1_mw(loads, select={"load": "10k"}) == 0.4


def test_energies_and_sets_have_units_too():
    testbed, path = from_data(placed([(0, 0)], [(1, 0)], harvester={"capacitance_f": 0.004})), Path("t.csv")
    for title, cell in (("Energy (µJ)", 2000), ("energy_J", 0.002), ("Vcap [mV]", 1000), ("SoC (%)", 50)):
        path.write_text(f"Node,{title}\ns1,{cell}\n")
        assert read_energies(path, testbed) == pytest.approx([0.002])
    for title, cell in (("s1", 2), ("S1 (uJ)", 2000), ("s1_uW", 100)):
        path.write_text(f"set,{title},seconds\nc1,{cell},20\n")
        readings = []
        assert with_set_table(testbed, path).read_set_table(readings.append).energies == pytest.approx(
            np.array([[0.002]])
        )
        assert '"seconds"' in readings[0].ignored[0]


def test_too_many_sensors_are_refused_before_any_charger_is_placed(run):
    Path("s.csv").write_text("id,x,y\n" + "".join(f"s{n},{n},0\n" for n in range(20_000)))
    result = run("init", "--sensors", "s.csv")
    assert result.code == 2 and "20000 rows, more than the limit of 10000" in result.err
