"""Tables as labs have them: plain titles and what is stated are read, and the rest is refused with a cure."""

import csv
import io
import json
import random
import re
import shlex
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from chargectl.config.errors import InputError
from chargectl.config.load import from_data, load
from chargectl.config.schema import Charger, Sensor
from chargectl.config.table_settings import TableSettings
from chargectl.config.tables import columns
from chargectl.config.tables.energies import read_energies
from chargectl.config.tables.layout import read_layout
from chargectl.config.tables.script import read_script
from chargectl.controller.record.export import write_csv
from tests.testbeds import placed, small, with_set_table, write


def pasted(error):
    """The settings that a refusal proposes."""
    lines = re.search(r"put it under .*?: (\w+ = .*)", str(error))[1]
    return tomllib.loads(re.sub(r" and (?=\w+ = )", "\n", lines))


def layout(text, role="sensors", name="t.csv", **settings):
    Path(name).write_text(text)
    return read_layout(TableSettings(file=name, **settings), Path(), role)


def first(text, role="sensors", **settings):
    return layout(text, role, **settings).entries[0][1]


def efficiency_at_1_mw(text, **settings):
    Path("curve.csv").write_text(text)
    curve = from_data(small(tables=[{"file": "curve.csv", **settings}])).read_curve("curve.csv")
    return round(np.interp(1e-3, curve.input_w, curve.output_w) / 1e-3, 3)


def test_an_eirp_in_dbm_is_held_to_the_exposure_limit(run):
    Path("c.csv").write_text("id,x,y,EIRP (dBm)\nc1,0,0,40\n")
    desk = {"exposure": [{"id": "desk", "position_m": [0.3, 0]}]}
    write(Path("testbed.toml"), placed([], [(3, 0)], charger_table={"file": "c.csv"}, limits=desk))
    assert load(Path("testbed.toml")).chargers[0].eirp_w == pytest.approx(10)
    assert not run("plan", "--dry-run", "--json").json["periods"]


def test_a_stop_leaves_a_board_alone_if_its_table_is_in_doubt(run):
    Path("c.csv").write_text("id,x,y,board,channel,invert\nc1,0,0,rack,1,yes\n")
    commands = {"on": ["touch", "on"], "off": ["touch", "off"]}
    rack = {"id": "rack", "driver": "command", "command": commands}
    write(Path("testbed.toml"), placed([], [(3, 0)], charger_table={"file": "c.csv"}, boards=[rack]))
    result = run("stop")
    assert result.code == 1 and 'read_as = {"invert" = "inverted"}' in result.err
    assert not Path("off").exists()


def test_ids_with_blanks_are_told_apart():
    with Path("out.csv").open("w") as file:
        write_csv(file, ["on"], [{"on": ["rack A", "küche"]}])
    assert shlex.split(Path("out.csv").read_text().split("\n")[1]) == ["rack A", "küche"]


@pytest.mark.parametrize(
    "role, title, cell, key, value",
    [
        ("chargers", "EIRP [mW]", "500", "eirp_w", 0.5),
        ("chargers", "eirp_dBW", "10", "eirp_w", 10),
        ("chargers", "EIRP", "36.0206 dBm", "eirp_w", 4),
        ("chargers", "ERP (W)", "2", "eirp_w", 3.281),
        ("chargers", "Heading (°)", "90", "heading_deg", 90),
        ("chargers", "phase_rad", "3.14159", "phase_deg", 180),
        ("sensors", "Efficiency [%]", "0.5", "efficiency", 0.005),
        ("sensors", "efficiency", "45%", "efficiency", 0.45),
        ("sensors", "Threshold (dBm)", "-20", "threshold_uw", 10),
        ("sensors", "gain_dBd", "0", "gain_dbi", 2.15),
        ("sensors", "Capacity in J", "0.5", "capacity_mj", 500),
        ("sensors", "Capacitance (μF)", "470", "capacitance_f", 470e-6),
        ("sensors", "full_mV", "1250", "full_v", 1.25),
        ("sensors", "consumption (mW)", "0.01", "consumption_uw", 10),
        ("sensors", "Z", "1.5", "position_m", [1, 2, 1.5]),
    ],
)
def test_a_title_is_a_quantity_and_a_unit(role, title, cell, key, value):
    assert first(f"id,x,y,{title}\na,1,2,{cell}\n", role)[key] == pytest.approx(value, rel=1e-3)


def test_every_key_of_an_entry_can_be_a_column():
    for kind, known in ((Charger, columns.CHARGERS), (Sensor, columns.SENSORS)):
        assert set(kind.model_fields) - {"id", "position_m"} <= {quantity.key for quantity in known}


@pytest.mark.parametrize(
    "text",
    [
        "ID,X [cm],Y [cm]\na,300,50\n",
        "id,x,y\n,mm,mm\na,3000,500\n",
        "```\nid,x (cm),y (cm),note\n,cm,-,\na,300,50\n```\n",
        'id,"x\n(m)","y\n(m)"\n// b,1,1\na,3,0.5\n',
        "Survey of the lab\n\nid;x;y\na;3,0;0,5\n;;\nTotal;3;0,5\n",
        "id,x,y\na,3 m,50 cm\n",
        "id,x,y,Units\na,3000,500,millimetres\nb,1,2,m\n",
        "id  x (cm)  y (cm)\na 300 50\n",
        "# id x y\na 3 0.5\n",
        'id;Position (cm)\na;"(300; 50)"\n',
        "| id | x | y |\n|---|---|---|\n| a | 3 | 0.5 |\n",
        'id,x,y,note\n# 5" from the wall\na,3,0.5,"two\nlines"\n',
        "id,x,y,position,note\na,3,0.5,kitchen,low\n",
        json.dumps({"length_unit": "cm", "nodes": [{"id": "a", "position": {"x": 300, "y": 50}}]}),
        json.dumps([{"id": "a", "position": [3, 0.5]}]),
    ],
)
def test_ways_to_write_one_position(text):
    assert first(text) == {"id": "a", "position_m": [3, 0.5]}


@pytest.mark.parametrize(
    "role, text, told",
    [
        ("chargers", "id,x,y,EIRP\na,1,2,36\n", "in which unit"),
        ("chargers", "id,x,y,EIRP (dBµV)\na,1,2,36\n", "EIRP \\(dBµV"),
        ("chargers", "id,x,y,Tx power (W)\na,1,2,4\n", 'read_as = {"Tx power \\(W\\)" = "eirp'),
        ("chargers", "id,x,y,note\na,1,2,by the door\n", 'ignore = ."note"'),
        ("sensors", "id,x,y,consumption\na,1,2,5000\n", 'in which unit "consumption"'),
        ("sensors", "id,x,y,efficiency\na,1,2,0.3\nb,1,4,35\n", 'in which unit "efficiency"'),
        ("sensors", "id,x,y,height\na,1,2,1.5\nb,1,3,tbd\nc,1,4,tbd\n", '"height"'),
        ("sensors", "id,x,y,Einheit\na,100,200,cm\n", '"Einheit"'),
        ("sensors", "id,x,y,RSSI\na,1,2,-70\n", 'ignore = ."RSSI"'),
        ("sensors", "id,x (m),y (m),unit\na,1,2,cm\n", 't.csv:2.*"cm"'),
        ("sensors", "id,x,y,unit\na,1,2,cm\nb,1,2,cubits\n", '"unit"'),
        ("sensors", "id,x (cm),y\na,100,200\n", 'in which unit "y"'),
        ("sensors", "id,x,y,unit\na,1,2,cm\nb,1,2,\n", "in which unit"),
        ("sensors", "POSITIONS IN CM\nid,x,y\na,140,80\n", '"x \\(cm'),
        ("sensors", "Knoten,x,y\n5,1,2\n7,2,3\n", "id_column.*Knoten"),
        ("sensors", "s1,1,2\ns2,2,3\n", 'no header.*columns = ."id", "x", "y"'),
        ("sensors", "1 2\n3 4 5 6\n4 5 6 7\n", "t.csv:1: has 2 values"),
        ("sensors", "a,1,1\nid,x,y\nb,1,2\n", "t.csv:1: is a row of data"),
        ("sensors", "id;x (mm);y (mm)\na;1.200;850\n", "t.csv:2.*thousands"),
        ("sensors", 'id,note,x,y\na,"door,1,2\nb,ok",2,2\n', "t.csv:2: a quote"),
        ("sensors", 'id,x,y,n\na,1,2,"open\nb,1,3,ok\nc,1,4,"ok"\nd,1,5,\n', "t.csv:2: a quote"),
        ("sensors", "id,x,y\na,1 W,2\n", 't.csv:2.*"W"'),
        ("sensors", "id,latitude,longitude\na,52,6\nb,6,52\n", "t.csv:3.*swapped"),
    ],
)
def test_what_could_be_misread_is_refused(role, text, told):
    with pytest.raises(InputError, match=told):
        layout(text, role)


def test_ids_may_start_with_a_hash_if_all_do_or_in_quotes():
    for text in ("id,x,y\n#1,1,2\n#2,3,4\n", 'id,x,y\n"#1",1,2\n2,3,4\n'):
        assert first(text)["id"] == "#1"


def test_both_tables_share_one_origin_of_latitude_and_longitude():
    Path("c.csv").write_text("id,latitude,longitude\nc1,52°N,6 E\n")
    Path("s.csv").write_text("id,Latitude,Longitude,Altitude\ns1,52.0001,6.0001,1.5\n")
    tables = {"charger_table": {"file": "c.csv"}, "sensor_table": {"file": "s.csv"}}
    testbed = from_data(placed([], [], **tables))
    # At 52 degrees, a degree is 68,678 m of longitude and 111,267 m of latitude.
    assert testbed.sensors[0].position_m == pytest.approx([6.8678, 11.1267, 1.5], abs=1e-3)


def test_check_lists_how_each_column_was_read(run):
    Path("s.csv").write_text("id,x (cm),y (cm),RSSI,note\nt1,100,100,-70,door\n")
    write(Path("testbed.toml"), small(sensor_table={"file": "s.csv", "ignore": ["rssi"]}))
    listed = run("check", "--json").json["tables"][0]["columns"]
    assert [(c["read_as"], c["unit"]) for c in listed[1:]] == [("x", "cm"), ("y", "cm"), *[(None, None)] * 2]


@pytest.mark.parametrize("text", ["Tag,Xpos,Ypos,PCE (%)\na,0,0,40\n", "a 0 0\n", "id,lat,lon\na,52,6\n"])
def test_init_writes_what_it_proposes(run, text):
    Path("s.csv").write_text(text)
    assert "Check the guess" in run("init", "--sensors", "s.csv").err
    assert [(s.id, s.position_m) for s in load(Path("testbed.toml")).sensors] == [("a", [0, 0])]


def test_init_takes_the_names_of_columns(run):
    Path("s.csv").write_text("id,across,along\ns1,300,100\n")
    result = run("init", "--sensors", "s.csv", "--read-as", "across=x (cm)", "--read-as", "3=y_cm")
    assert "warning" not in result.err and load(Path("testbed.toml")).sensors[0].position_m == [3, 1]


def test_a_workbook_is_read_like_text():
    book = openpyxl.Workbook()
    for row in (["Lab 2"], [], ["ID", "X (cm)", "Y (cm)"], [7, 300, 50.5], ["007", 1.25, 0], ["Total", 301]):
        book.active.append(row)
    book.save("t.xlsx")
    found = read_layout(TableSettings(file="t.xlsx"), Path(), "sensors").entries
    assert [(e["id"], e["position_m"]) for _, e in found] == [("7", [3, 0.505]), ("007", [0.0125, 0])]
    book.create_sheet("Notes").append(["moved on Friday"])
    book.save("t.xlsx")
    assert read_layout(TableSettings(file="t.xlsx"), Path(), "sensors").entries == found
    book.create_sheet("Old").append(["s1", 1, 2])
    book.save("t.xlsx")
    with pytest.raises(InputError, match=r"sheets Sheet, Old.*sheet = "):
        read_layout(TableSettings(file="t.xlsx"), Path(), "sensors")
    assert read_layout(TableSettings(file="t.xlsx", sheet="Sheet"), Path(), "sensors").entries == found


def test_a_script_may_list_its_chargers_as_json_does():
    Path("s.json").write_text('[{"on": ["b", "rack A"], "periods": 2}, {"on": [], "periods": 1}]')
    rows = read_script(Path("s.json"), ["rack A", "b"])
    assert [(row.on, row.periods) for row in rows] == [(("rack A", "b"), 2), ((), 1)]


def test_no_table_hinders_a_stop(run, tmp_path):
    Path("c.csv").write_text("id,x,y,EIRP,board,channel,inverted\nc9,one,2,36,a,1,yes\n")
    write(tmp_path / "testbed.toml", small(sensor_table={"file": "c.csv"}))
    assert run("stop").code == run("off").code == 0


@pytest.mark.parametrize(
    "text",
    [
        "Level [dBm],Efficiency [%]\n-10,30\n0,60\n",
        "# level (µW) efficiency\n0 0\n100 0.3\n1000 0.6\n",
        "level (mW);output (µW)\n0,1;30\n1;600\n",
        "frequency_hz,level_dbm,efficiency\n915e6,-10,0.3\n915e6,0,0.6\n2.4e9,-10,0.1\n2.4e9,0,0.2\n",
        "level_dbm,efficiency 868 MHz (%),efficiency 915 MHz (%)\n-10,20,30\n0,50,60\n",
        "level_dbm,efficiency (%)\n-10,30\n0,59.5\n0,60.5\n",
    ],
)
def test_ways_to_write_one_curve(text):
    assert efficiency_at_1_mw(text) == 0.6


def test_several_curves_are_never_averaged():
    header = "level_dbm,efficiency (%)"
    loads = f"{header},load\n-10,30,1k\n0,60,1k\n-10,20,10k\n0,40,10k\n"
    for text in (
        f"{header}\n-10,30\n0,60\n-10,20\n0,40\n",
        f"{header}\n" + "".join(f"{n},{30 + n % 2 * 20}\n" for n in range(8)),
        "915mhz,,868mhz,\nX,Y,X,Y\n-12,8,-12,1\n0,56,0,50\n,,4,54\n",
    ):
        with pytest.raises(InputError, match="several curves"):
            efficiency_at_1_mw(text)
    with pytest.raises(InputError, match="no curve near"):
        efficiency_at_1_mw(f"{header},frequency_mhz\n-10,30,2450\n0,60,2450\n")
    with pytest.raises(InputError, match="several curves"):
        efficiency_at_1_mw(loads, ignore=["load"])
    assert efficiency_at_1_mw(loads, select={"load": "10k"}) == 0.4


def test_energies_and_sets_have_units_too():
    testbed, path = from_data(placed([(0, 0)], [(1, 0)], harvester={"capacitance_f": 0.004})), Path("t.csv")
    for title, cell in (("Energy (µJ)", 2000), ("energy_J", 0.002), ("Voltage [mV]", 1000), ("SoC (%)", 50)):
        path.write_text(f"Node,{title}\ns1,{cell}\n")
        assert read_energies(path, testbed) == pytest.approx([0.002])
    for title, cell in (("s1", 2), ("S1 (uJ)", 2000), ("s1_uW", 100)):
        path.write_text(f"set,{title}\nc1,{cell}\n")
        assert with_set_table(testbed, path).read_set_table().energies == pytest.approx(np.array([[0.002]]))


def test_too_many_sensors_are_refused_before_any_charger_is_placed(run):
    Path("s.csv").write_text("id,x,y\n" + "".join(f"s{n},{n},0\n" for n in range(20_000)))
    result = run("init", "--sensors", "s.csv")
    assert result.code == 2 and "20000 rows, over the limit of 10000" in result.err


LENGTHS = {"": 1, " (m)": 1, " [cm]": 100, "_mm": 1000, " in centimetres": 100}
EXTRAS = {"note": ["east", "was at\n1.5, 2.5", "tx", ""], "RSSI": [-70, -65.5], "z_score": [0.3]}


def written_some_way(rng, rows):
    unit = rng.choice(list(LENGTHS))
    x, y = rng.choice([("x", "y"), ("X pos", "Y pos"), ("East", "North")])
    columns = [[rng.choice(["id", "Name", "Tag", "MAC"]), *(row[0] for row in rows)]]
    columns += [
        [axis + unit, *(round(row[n] * LENGTHS[unit], 2) for row in rows)] for n, axis in ((1, x), (2, y))
    ]
    for title in rng.sample(list(EXTRAS), rng.randrange(3)):
        columns.insert(rng.randint(1, len(columns)), [title, *(rng.choice(EXTRAS[title]) for _ in rows)])
    case, delimiter = rng.choice([str, str.upper, str.lower]), rng.choice(",;\t|")
    header, *lines = zip(*columns, strict=True)
    if delimiter == ";":
        lines = [
            [str(cell).replace(".", ",") if isinstance(cell, float) else cell for cell in line]
            for line in lines
        ]
    file = io.StringIO(rng.choice(["", "\ufeff", "Survey of the lab\n\n", "# measured by tape\n"]))
    file.seek(0, io.SEEK_END)
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(file, delimiter=delimiter, quoting=quoting).writerows([map(case, header), *lines])
    return file.getvalue()


@pytest.mark.parametrize("seed", range(4))
def test_a_table_written_any_way_reads_the_same_or_does_once_the_proposal_is_pasted(seed):
    rng = random.Random(seed)
    for _ in range(40):
        count = rng.randint(2, 6)
        rows = [(f"s{n}", rng.randint(1, 900) / 100, rng.randint(1, 900) / 100) for n in range(count)]
        text = written_some_way(rng, rows)
        try:
            entries = layout(text).entries
        except InputError as error:
            entries = layout(text, **pasted(error)).entries
        assert [entry["id"] for _, entry in entries] == [row[0] for row in rows], text
        assert np.allclose([entry["position_m"] for _, entry in entries], [row[1:] for row in rows]), text


@pytest.mark.parametrize("totals", ["Summe,,,11", ",,,11", "Yhteensä,,,11", "Total,,,11\nAverage,,,5.5"])
def test_totals_are_no_chargers(totals):
    assert len(layout(f"id,x,y,eirp_w\na,1,2,5\nb,2,3,6\n{totals}\n", "chargers").entries) == 2


def test_a_renamed_column_keeps_its_own_unit():
    assert first("Node,A (cm),B (cm)\na,300,50\n", columns=["id", "x", "y"])["position_m"] == [3, 0.5]


def test_a_workbooks_cells_are_read_as_they_are_shown():
    def chargers(second, merge=False):
        book = openpyxl.Workbook()
        for row in (["id", "eirp (W)", "x", "y"], ["a", 10, 100, 50], ["b", second, 200, 50]):
            book.active.append(row)
        for cell in ("C2", "C3", "D2", "D3"):
            book.active[cell].number_format = '0" cm"'
        if merge:
            book.active.merge_cells("B2:B3")
        book.save("t.xlsx")
        return read_layout(TableSettings(file="t.xlsx"), Path(), "chargers").entries[1][1]

    assert chargers(None, merge=True) == {"id": "b", "eirp_w": 10, "position_m": [2, 0.5]}
    for unknown in ("#REF!", "=5*2"):
        with pytest.raises(InputError, match=re.escape(f't.xlsx:3: "{unknown}"')):
            chargers(unknown)


def test_an_open_document_workbook():
    def cell(value):
        kind = f'"float" office:value="{value}"' if isinstance(value, int) else '"string"'
        return f"<table:table-cell office:value-type={kind}><text:p>{value}</text:p></table:table-cell>"

    rows = ("".join(map(cell, row)) for row in (["ID", "X (cm)", "Y (cm)"], ["küche", 300, 50]))
    cells = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile("t.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        book.writestr("content.xml", f'<content><table:table table:name="S">{cells}</table:table></content>')
    ((_, entry),) = read_layout(TableSettings(file="t.ods"), Path(), "sensors").entries
    assert entry == {"id": "küche", "position_m": [3, 0.5]}
