"""Where two features meet: scripts, phase steps, plugs, inverted wiring and what is stored."""

import socket
from contextlib import closing
from pathlib import Path

import pytest

from chargectl.config.load import from_data, load
from chargectl.controller.policy.learning import Learning
from chargectl.controller.storage.arrays import pack_arrays
from chargectl.controller.storage.learned import restore_learned, save_learned
from chargectl.controller.storage.record_writer import RecordWriter
from chargectl.sim.emulators.registry import make_emulator
from chargectl.sim.wire import Wire
from tests.testbeds import small, wired, write

RACK = {"id": "rack", "driver": "lcus", "port": "rack", "gap_s": 0.0}
QUICK = {
    "control": {"period_s": 0.2},
    "radio": {"model": "coherent"},
    "store": {"dir": "state"},
    "http": {"listen": "off"},
}


def store(key, blob):
    Path("state").mkdir()
    with closing(RecordWriter(Path("state"))) as record:
        record.set_live({key: blob})


def plugged_in(stack, data):
    board = make_emulator(load(write(Path("testbed.toml").absolute(), data)).boards[0])
    stack.enter_context(Wire([board], Path("rack").absolute()))
    return board


@pytest.mark.parametrize(
    "slip",
    [{"channel": "1", "inverted": True}, {"board": "rak", "inverted": True}, {"invertd": True}],
)
def test_an_off_never_releases_an_inverted_relay_because_of_a_slip_in_the_file(run, stack, slip):
    data = wired(small(**QUICK), RACK)
    board = plugged_in(stack, data)
    board.coils[0] = True  # which is off
    data["chargers"][0] |= slip
    write(Path("testbed.toml"), data)
    result = run("off")
    assert board.coils[0] and result.code == 1 and "ctl check" in result.err


@pytest.fixture
def offline():
    """The [mqtt] of a port of our own, on which nothing listens."""
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        yield {"url": f"mqtt://127.0.0.1:{unused.getsockname()[1]}"}


def scripted(run):
    Path("steps.csv").write_text("on,periods\nc1,1\n")
    return run("run", "--script", "steps.csv")


def test_a_script_does_not_call_an_unconfirmed_off_confirmed(run, stack, offline):
    plugged_in(stack, wired(small(**QUICK, mqtt=offline), RACK | {"status": "silent"}))
    result = scripted(run)
    assert result.code == 0 and "unconfirmed" in result.out and "Every relay is off" not in result.out


def test_a_script_says_that_a_failed_phase_step_cut_its_row(run, stack, offline, monkeypatch):
    monkeypatch.setattr("chargectl.controller.policy.script._BOARDS_ANSWER_S", 0.4)
    data = wired(small(**QUICK, mqtt=offline), RACK)
    data["boards"].append(RACK | {"id": "shifter", "port": "absent"})
    data["chargers"][0] |= {"phase_steps": 2, "phase_board": "shifter", "phase_channels": [1]}
    plugged_in(stack, data)
    result = scripted(run)
    assert result.code == 1 and "c1 was kept off by an unconfirmed phase step" in result.out


def test_what_was_learned_on_a_simulated_board_is_not_taken_for_the_room_behind_a_plug():
    simulated = Learning(from_data(wired(small(), {"id": "a", "driver": "sim"})))
    memory = simulated.learner.memory
    memory.stamp[:, 0], memory.sets[:, 0, 0], memory.seconds[:, 0, 0], memory.elapsed[:, 0] = 1, 0x80, 20, 20
    plug = {"id": "a", "driver": "tasmota", "topic": "strip", "channels": 3}
    real = Learning(from_data(wired(small(), plug)))
    restore_learned(real, save_learned(simulated))
    assert simulated.learner.observations == 4 and real.learner.observations == 0


@pytest.mark.parametrize(
    "command", [("plan", "--dry-run"), ("plan", "--dry-run", "--goal", "sustain"), ("check",)]
)
def test_a_stored_model_that_lacks_a_key_is_left_out_of_a_plan(run, command):
    data = small(store={"dir": "state"}, harvester={"consumption_uw": 5}, control={"plan_budget_s": 0.05})
    arrays = save_learned(Learning(load(write(Path("testbed.toml"), data))))
    del arrays["owed"]
    store("learned", pack_arrays(arrays))
    result = run(*command)
    assert result.code == 0 and 'what was learned is left out: it lacks "owed"' in result.err


def test_selftest_leaves_out_a_charger_that_is_still_held_off(run, stack):
    plugged_in(stack, wired(small(**QUICK), RACK))
    assert run("hold", "c1", "c2", "off", "--for", 600).code == 0
    results = run("selftest", "rack", "--yes", "--json").json["results"]
    tried = {each["subject"][:2]: each["ok"] for each in results if each["step"] == "channel"}
    assert tried == {"c1": None, "c2": None, "c3": True}
