"""Status, why and export, beside a daemon and after it."""

import csv
import io
import json
import signal

from tests.lab import hungry


def test_status_why_and_export_with_and_without_the_daemon(make_lab):
    data = hungry()
    data["sensors"][0]["id"] = "=cmd|' /c calc'!A1"
    lab = make_lab(data)
    daemon = lab.charging()
    number = lab.next_periods(3)[2]["period"]
    # A period whose plan came late has no estimate.
    status = lab.wait(lambda: (told := json.loads(lab.ctl("status", "--json").stdout))["eta_s"] and told)
    assert status["eta_s"] > 0
    assert status["boards"][0]["state"] == "ok"
    lab.wait(lambda: "Time to full: about" in lab.ctl("status").stdout)
    lab.wait(lambda: "c1 is on: it raises what" in lab.ctl("why", "c1").stdout)
    assert lab.ctl("why", "c11").returncode == 2
    live = lab.ctl("export", "--table", "periods").stdout
    daemon.end(signal.SIGTERM)

    assert lab.ctl("status").returncode == 1
    assert f"In period {number}" in lab.ctl("why", "s2", "--period", number).stdout
    assert lab.ctl("export", "--table", "periods").stdout.startswith(live)
    rows = list(csv.DictReader(io.StringIO(lab.ctl("export").stdout)))
    assert len(rows) == 7 * int(rows[-1]["period"]) and rows[3]["id"] == "'=cmd|' /c calc'!A1"
    assert not any(cell.startswith(("=", "+", "@")) for row in rows for cell in row.values())
    later = lab.ctl("export", "--format", "jsonl", "--table", "readings", "--since", rows[8]["time"]).stdout
    readings = [json.loads(line) for line in later.splitlines()]
    assert min(reading["period"] for reading in readings) >= 2
    assert readings[-1]["energy_mj"] > 0
    assert lab.ctl("export", "--plot", "run.png", "-o", "run.csv").returncode == 0
    assert (lab.folder / "run.png").read_bytes().startswith(b"\x89PNG")
