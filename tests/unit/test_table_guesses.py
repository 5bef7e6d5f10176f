"""Nothing in a table is guessed in silence, and an extra column stops no file."""

import csv
import io
import random
import re
import shutil
import tomllib
import warnings
from pathlib import Path

import pytest

import chargectl
from chargectl.config.load import from_data
from chargectl.config.tables.energies import read_energies
from chargectl.config.units import units_named_in
from tests.testbeds import ROOT, placed


def loaded(load):
    """The testbed or the error, and all the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = load()
        except chargectl.InputError as error:
            result = error
    return result, "\n".join(str(each.message) for each in caught)


def sensors_from(text, **settings):
    Path("s.csv").write_text(text)
    return loaded(lambda: from_data(placed([(-1, -1)], [], sensor_table={"file": "s.csv", **settings})))


def sample(name):
    shutil.copytree(ROOT / "tests/inputs/guesses" / name, ".", dirs_exist_ok=True)

    def load():
        testbed = chargectl.load()
        if Path("e.csv").exists():
            read_energies(Path("e.csv"), testbed)
        return testbed

    return loaded(load)


@pytest.mark.parametrize(
    ("name", "first", "count", "told"),
    [
        ("row-taken-for-header/sensors", [1, 2], 5, ""),
        ("degrees-as-metres/beside-lat-lon", [0, 0], 2, "origin_deg"),
        ("columns-claimed/sensitivity", [1, 2], 2, "not a likely threshold"),
        ("columns-claimed/unit", [1.5, 2], 2, '"unit" is ignored'),
        ("unit-in-a-title/capitals", [140, 80], 2, "speaks of cm"),
        ("now-refused/curve-temperature", [2, 0], 3, '"temp_c" is ignored'),
        ("now-refused/curve-trials", [2, 0], 3, '"trial" is ignored'),
        ("now-refused/dotted-ids", [1.1, 3, 4], 3, "columns = "),
        ("now-refused/height-word", [1, 2], 2, '"ceiling"'),
        ("now-refused/two-line-note", [1, 2], 2, ""),
        ("now-refused/unit-mixed", [1, 2], 2, '"unit" is ignored'),
        ("now-refused/vmin", [1, 2], 1, '"Vmin (V)" is passed over'),
        ("now-refused/wrapped-titles", [1, 2], 2, ""),
    ],
)
def test_samples_that_load(name, first, count, told):
    testbed, said = sample(name)
    assert (testbed.sensors[0].position_m, testbed.sensors[0].threshold_uw, len(testbed.sensors)) == (
        first,
        60,
        count,
    )
    assert told in said
    assert bool(told) == bool(said)


def test_no_charger_is_taken_for_a_header():
    assert sample("row-taken-for-header")[0].charger_ids == ["west", "east", "mid"]


@pytest.mark.parametrize(
    ("name", "told"),
    [
        ("degrees-as-metres", "seems to hold degrees"),
        ("thousands-point", "thousands"),
        ("thousands-point/energies", "thousands"),
        ("unit-in-a-title/milliwatts", "names a unit, mW"),
        ("unit-in-a-title/volts", "names a unit, V"),
    ],
)
def test_samples_that_are_refused(name, told):
    assert told in str(sample(name)[0])


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("POSITIONS IN CM", ["cm"]),
        ("Input in Milliwatts, output (µW)", ["mW", "µW"]),
        ("units: V", ["V"]),
        ("x_mm y_mm", ["mm", "mm"]),
        ("a second test in lab B, 30 cm from the wall", []),
    ],
)
def test_the_units_that_a_line_speaks_of(text, names):
    assert [unit.name for unit in units_named_in(text)] == names


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("id,x,y\na,48.1,11.5\nb,48.100027,11.5\n", "0.027 mm apart"),
        ("id,x,y,threshold (dBm)\na,1,2,-97\n", "-97 dBm"),
        ("id,x,y,capacity_mj\na,1,1,4\nb,1,2,4\nc,1,3,0.004\n", '"c" has a store of 0.001 times'),
        ("a,1,1\nid,x,y\nb,1,2\n", "s.csv:1: looks like a row of data"),
    ],
)
def test_an_unlikely_result_is_told_whatever_the_titles_say(text, told):
    assert told in sensors_from(text)[1]


def test_a_stored_energy_far_below_its_neighbours_is_told():
    Path("e.csv").write_text("id,energy_mj\ns1,2\ns2,0.002\ns3,3\n")
    testbed = from_data(placed([(0, 0)], [(1, 0), (2, 0), (3, 0)]))
    assert '"s2" holds only' in loaded(lambda: read_energies(Path("e.csv"), testbed))[1]


@pytest.mark.parametrize("text", ["Tag,Xpos,Ypos,PCE\na,1,2,40\n", "a 1 2\n", "id,lat,lon\na,52,6\n"])
def test_init_writes_what_it_guessed(run, text):
    Path("s.csv").write_text(text)
    assert run("init", "--sensors", "s.csv").code == 0
    assert len(tomllib.loads(Path("testbed.toml").read_text())["sensor_table"]) > 1
    assert loaded(chargectl.load)[1] == ""


LENGTHS = {"": 1, " (m)": 1, " [cm]": 100, "_mm": 1000, " in centimetres": 100}
EXTRAS = {
    "note": ["east", "was at\n1.5, 2.5", "tx", ""],
    "Sensitivity (dBm)": [-97, -103],
    "height": ["ceiling"],
    "Vmin (V)": [1.8],
    "RSSI": [-70, -65.5],
    "location": ["kitchen", "mote"],
    "beam width": [60],
    "z_score": [0.3],
    "Consumption (mW)": ["n/a"],
}


def written_some_way(rng, rows):
    unit = rng.choice(list(LENGTHS))
    x, y = rng.choice([("x", "y"), ("X pos", "Y pos"), ("East", "North")])
    columns = [[rng.choice(["id", "Name", "Tag", "MAC"]), *(row[0] for row in rows)]]
    columns += [
        [axis + unit, *(round(row[n] * LENGTHS[unit], 2) for row in rows)] for n, axis in ((1, x), (2, y))
    ]
    for title in rng.sample(list(EXTRAS), rng.randrange(4)):
        columns.insert(rng.randint(1, len(columns)), [title, *(rng.choice(EXTRAS[title]) for _ in rows)])
    if rng.random() < 0.3:
        columns += [["measures", *["strain"] * len(rows)], ["unit", *[rng.choice(["mm", "°C"])] * len(rows)]]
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
def test_a_clean_table_written_any_way_gives_the_same_testbed_and_its_guesses_can_be_confirmed(seed):
    rng = random.Random(seed)
    for _ in range(40):
        rows = [
            (f"s{n + 1}", rng.randint(1, 900) / 100, rng.randint(1, 900) / 100)
            for n in range(rng.randint(2, 6))
        ]
        text = written_some_way(rng, rows)
        testbed, said = sensors_from(text)
        assert testbed.sensors == from_data(placed([(-1, -1)], [row[1:] for row in rows])).sensors, text
        if guess := re.search(r"is a guess.*\[sensor_table\]: (.*)", said):
            confirmed, said = sensors_from(text, **tomllib.loads(guess[1]))
            assert (confirmed.sensors, "guess" in said) == (testbed.sensors, False), text


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("id,x,y,unit,measures\na,1.5,2,ft,level\nb,3,2.5,mm,rain\n", {}),
        ("id,x,y,unit\na,1.5,2,mm\nb,3,2.5,degC\n", {}),
        ("id,x,y,unit\na,1.5,2,mm\nb,3,2.5,mm\n", {"read_as": {"x": "x (m)", "y": "y (m)"}}),
        ("Lab in Bldg 4, room MM\na,1.5,2\nb,3,2.5\n", {}),
    ],
)
def test_a_unit_that_is_for_something_else_moves_no_sensor(text, settings):
    assert [s.position_m for s in sensors_from(text, **settings)[0].sensors] == [[1.5, 2], [3, 2.5]]


def test_three_decimals_beside_a_whole_number_are_decimals_but_a_tiny_store_is_in_doubt():
    assert sensors_from("id,x,y,capacity_mj\na,1,2,3.125\nb,3,1,250\n")[0].sensors[0].capacity_mj == 3.125
    assert "ambiguous" in sensors_from("id;x;y;capacity (uJ)\na;1;2;4.000\nb;3;1;12.500\n")[1]


@pytest.mark.parametrize("first", ["a,,", "a,n/a,n/a"])
def test_a_first_row_with_no_numbers_does_not_vanish(first):
    result, said = sensors_from(f"{first}\nb,3,1\nc,2,2\n", columns=["id", "x", "y"])
    assert "s.csv:1" in said + str(result)
