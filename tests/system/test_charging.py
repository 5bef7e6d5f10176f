"""The main job, on real processes."""

import json
import signal

import pytest

from tests.lab import CTL, RACK, ctl, hungry
from tests.servers import Peer
from tests.testbeds import wired, write

QUICKLY_FULL = hungry(harvester={"capacity_mj": 0.04}, http={"listen": "off"})


def test_a_bench_is_filled_through_mosquitto_and_a_modbus_board_at_9600_baud(make_lab):
    lab = make_lab(hungry(harvester={"capacity_mj": 0.04}))
    lab.bench.wires[0].baud = 9600
    daemon = lab.start("run", "--until-full", "--json")
    assert daemon.end() == 0
    assert json.loads(daemon.stdout)["complete"]
    assert lab.bench.levels().min() >= 0.98
    assert not any(lab.bench.boards["rack"].coils)
    lab.wait(lambda: lab.peer.payloads("/status")[-1:] == [b"offline"])
    assert any(period["on"] for period in lab.periods())


def test_several_kinds_of_board_work_together_with_inverted_wiring(make_lab):
    boards = [
        {"id": "a", "driver": "lcus", "port": "a", "channels": 2, "gap_s": 0.01},
        {"id": "b", "driver": "numato", "port": "b", "inverted": True},
        {"id": "c", "driver": "waveshare", "port": "c", "lease_s": 2, "echo": True},
    ]
    lab = make_lab(hungry(*(board | {"timeout_s": 5} for board in boards), harvester={"capacity_mj": 0.04}))
    assert lab.bench.powered() == [False, True, False]
    assert lab.start("run", "--until-full").end() == 0
    assert lab.bench.levels().min() >= 0.98
    assert lab.all_off() and all(lab.bench.boards["b"].coils)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP])
def test_a_signal_ends_it_with_everything_off(lab, number):
    assert lab.charging().end(number) == 0
    assert lab.all_off()


def test_it_starts_by_switching_everything_off(make_lab):
    lab = make_lab(world=None)
    lab.bench.boards["rack"].switch_mask(0xFF)
    lab.start()
    assert lab.next_periods(1)[0]["reason"] == "no sensor has reported yet"
    lab.wait(lambda: not any(lab.bench.boards["rack"].coils))


def test_an_exception_ends_it_with_everything_off(lab, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(
        "import chargectl.controller.core.core as core\n"
        "handle = core.Core.handle\n"
        "fails = lambda self, event: hasattr(event, 'proposal') and self.relays.confirmed.max() > 0\n"
        "core.Core.handle = lambda self, event: 1 / 0 if fails(self, event) else handle(self, event)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.delenv("CHARGECTL_DEBUG")
    daemon = lab.start()
    assert daemon.end() == 1
    assert "ZeroDivisionError" in daemon.log and lab.all_off()


def test_retained_repeated_and_bad_payloads_are_counted_and_change_nothing(make_lab):
    lab = make_lab(world=None)
    topic = f"{lab.root}/sensors/s1/energy"
    lab.peer.publish(topic, '{"energy_mj": 1, "seq": 7}', retain=True)
    daemon = lab.start()
    lab.wait_status(lambda status: status["messages"]["retained"] == 1)
    bad = [b"\xff", b'{"energy_mj": NaN}', b'{"energy_mj": true}', b"[" * 50_000, b" " * 100_000, b"{}"]
    for payload in [b'{"energy_mj": 1, "seq": 7}', *bad]:
        lab.peer.publish(topic, payload)
    lab.peer.publish(f"{lab.root}/sensors/nobody/energy", '{"energy_mj": 1}')
    status = lab.wait_status(lambda status: status["messages"]["bad"] == len(bad) + 1)
    assert status["messages"]["repeat"] == 1 and status["sensors"][0]["telemetry"] == "never"
    assert not any(period["on"] for period in lab.next_periods(3))
    lab.wait(lambda: "bad payload" in daemon.log)
    assert "s1" in lab.wait_fault("payload")
    lab.peer.publish(topic, '{"energy_mj": 1, "seq": 8}')
    lab.wait(lab.any_on)


def test_a_dry_run_decides_and_opens_no_port(lab):
    daemon = lab.start("run", "--dry-run")
    lab.wait(lambda: any(period["on"] and period["dry_run"] for period in lab.periods()))
    assert daemon.end(signal.SIGTERM) == 0
    assert "would switch on" in daemon.log
    assert lab.bench.wires[0].received == b"" and not lab.state.exists()


def test_plan_asks_before_it_charges(make_lab):
    lab = make_lab(hungry(harvester={"capacity_mj": 0.05}))
    assert lab.ctl("plan").returncode == 2
    assert lab.ctl("plan", stdin="n\n").returncode == 1
    assert lab.bench.wires[0].received == b""
    result = lab.ctl("plan", "--json", stdin="y\n")
    assert result.returncode == 0 and json.loads(result.stdout)["filled"] == 4


def test_a_live_plan_starts_from_the_readings_and_publishes_nothing(make_lab, stack):
    lab = make_lab(hungry(harvester={"capacity_mj": 0.05}))
    spy = stack.enter_context(Peer(lab.broker, "#"))
    with lab.bench._lock:  # or the bench's thread could overwrite the new energies with the old
        lab.bench.room.fill()
    lab.wait(lambda: any(json.loads(payload)["energy_mj"] for payload in spy.payloads("/energy")))
    assert json.loads(lab.ctl("plan", "--dry-run", "--live", "--json").stdout)["periods"] == []
    assert all(topic.endswith("/energy") for topic, _ in spy.heard)
    assert not lab.bench.wires[0].received


def test_the_driver_sim_needs_no_hardware_or_broker(tmp_path):
    write(tmp_path / "testbed.toml", wired(QUICKLY_FULL, {"id": "rack", "driver": "sim", "timeout_s": 5}))
    assert json.loads(ctl("run", "--until-full", "--json").stdout)["complete"]


def test_simulated_readings_never_switch_a_real_board(make_lab):
    lab = make_lab(hungry(RACK, RACK | {"id": "pretend", "port": "unused"}), world=None)
    lab.data["boards"][1]["driver"] = "sim"
    write(lab.config, lab.data)
    lab.start()
    assert not any(period["on"] for period in lab.next_periods(4))


def test_sim_serve_runs_an_unchanged_daemon_and_cleans_up(tmp_path):
    write(tmp_path / "testbed.toml", wired(QUICKLY_FULL, RACK | {"driver": "denkovi", "port": "/dev/absent"}))
    result = ctl("sim", "serve", "--world", "free", "--", CTL, "run", "--until-full")
    assert result.returncode == 0
    assert "4 of 4 sensors were filled, with 0 chargers left on" in result.stderr
    assert not (tmp_path / "testbed.sim.toml").exists()


def test_sim_serve_uses_the_files_own_ports_and_broker_when_none_is_real(make_lab):
    lab = make_lab(hungry(harvester={"capacity_mj": 0.04}), world=None)
    lab.bench.wires[0].unplug()
    server = lab.start("sim", "serve")
    lab.wait((lab.folder / "testbed.sim.toml").exists)
    assert lab.start("run", "--until-full").end() == 0
    assert server.end(signal.SIGTERM) == 0 and not (lab.folder / "rack").is_symlink()


def test_sim_serve_follows_an_edit_that_adds_a_sensor(make_lab):
    lab = make_lab(data := hungry(), world=None)
    lab.bench.wires[0].unplug()
    lab.start("sim", "serve")
    lab.wait((copy := lab.folder / "testbed.sim.toml").exists)
    lab.config.write_text(lab.config.read_text() + '\n[[sensors]]\nid = "new"\nposition_m = [1, 1]\n')
    lab.wait(lambda: '"new"' in copy.read_text())
    heard = json.loads(lab.ctl("listen", "--count", 4 * len(data["sensors"]), "--json").stdout)["messages"]
    assert "new" in [each["sensor"] for each in heard]


def test_the_demo_fills_everything_and_leaves_nothing_behind(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "scratch"))
    summary = json.loads(ctl("demo", "--period", "0.3", "--json").stdout)
    assert summary["complete"]
    assert not summary["not_off"]
    assert list(tmp_path.rglob("*")) == [tmp_path / "scratch"]
