import signal
import socket
import subprocess

from tests.lab import CTL, environment
from tests.testbeds import ROOT

UNIT = ROOT / "systemd/chargectl.service"


def test_the_unit_passes_a_strict_verification_and_scores_well(need, tmp_path):
    analyze, unit = need("systemd-analyze"), tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/chargectl/bin/ctl", CTL))
    for check in (["verify", "--recursive-errors=no"], ["security", "--offline=true", "--threshold=25"]):
        result = subprocess.run([analyze, *check, unit], capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr


def test_the_notify_messages_need_no_broker(lab, stack):
    channel = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    channel.bind("notify")
    channel.settimeout(30)
    lab.broker.kill()
    daemon = lab.start(env=environment(NOTIFY_SOCKET="notify", WATCHDOG_USEC="400000"))
    messages = [channel.recv(999)]
    while messages.count(b"WATCHDOG=1") < 3 or not any(m.startswith(b"STATUS=idle") for m in messages):
        messages.append(channel.recv(999))
    assert messages[0] == b"READY=1"
    daemon.send_signal(signal.SIGTERM)
    while channel.recv(999) != b"STOPPING=1":
        pass
    assert daemon.end() == 0


def test_exec_stop_post_works_on_a_broken_file_in_the_state_directory(lab, monkeypatch):
    lab.config.write_text(lab.config.read_text().replace('dir = "state"', ""))
    monkeypatch.setenv("STATE_DIRECTORY", str(lab.folder / "var/lib/chargectl"))
    lab.left_on(signal.SIGKILL)
    lab.config.write_text("broken")
    assert lab.ctl("off").returncode == 0
    assert lab.all_off()


def test_the_unit_ends_before_what_carries_its_offs_and_can_read_the_boot_id():
    lines = UNIT.read_text().splitlines()
    after = {name for line in lines if line.startswith("After=") for name in line[6:].split()}
    assert after >= {f"{name}.service" for name in ("mosquitto", "redis-server", "ser2net", "zigbee2mqtt")}
    assert "ProcSubset=pid" not in lines
