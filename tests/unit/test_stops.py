"""What a stop survives, and the wiring note, with no daemon running."""

import json
import shutil
from pathlib import Path

import pytest

from chargectl.config.boards import Board, Wiring
from chargectl.controller.shutoff.boards_to_switch_off import left_behind
from chargectl.controller.shutoff.emergency_stop import EmergencyStop
from chargectl.controller.shutoff.outcomes import off_report
from chargectl.controller.shutoff.state_locator import StateLocator
from chargectl.controller.shutoff.stops import Stops
from chargectl.controller.shutoff.wiring_note import NotedBoard, WiringNote, leave_note, note_names
from chargectl.drivers.relays.reports import OffOutcome
from chargectl.sim.broker import free_port
from chargectl.sim.emulators.registry import make_emulator
from chargectl.sim.wire import Wire
from tests.lab import RACK, hungry
from tests.testbeds import small, write

CONFIG = Path("testbed.toml")


def is_stopped(run):
    return run("status", "--json").json["mode"] == "stopped"


def leave(*boards, **changes):
    """The note of a daemon that was killed."""
    wirings = [
        Wiring.of(Board(**board | {"port": str(Path(board["port"]).absolute())}), {}) for board in boards
    ]
    noted = tuple(NotedBoard.of(wiring, may_be_on=True) for wiring in wirings)
    leave_note(CONFIG, note := WiringNote(Path("state"), in_use=True, boards=noted))
    return note


@pytest.mark.parametrize(
    "settings, change",
    [
        ({"store": {"dir": "state"}}, lambda: Path("state").rename("moved")),
        ({"store": {"dir": "state"}}, lambda: shutil.rmtree("state")),
        ({"store": {"dir": "state"}}, lambda: write(CONFIG, small(store={"dir": "other"}))),
        ({}, lambda: write(CONFIG, small(name="renamed"))),
        ({}, lambda: shutil.rmtree("home-state/chargectl")),
    ],
)
def test_only_a_resume_releases_a_stop(run, settings, change):
    write(CONFIG, small(**settings))
    assert run("stop").code == 0
    change()
    assert is_stopped(run)
    assert run("resume", "--json").json["released"] and not is_stopped(run)
    write(CONFIG, small(**settings))
    assert not is_stopped(run)


def test_a_resume_by_another_user_is_not_undone_by_the_first_ones_spare_copy(run, monkeypatch, tmp_path):
    write(CONFIG, small(store={"dir": "state"}))
    run("stop")
    with monkeypatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path / "other-home"))
        run("resume")
    assert not is_stopped(run)


def test_an_unreadable_folder_counts_as_a_stop_that_cannot_be_released(run):
    write(CONFIG, small(store={"dir": "state"}))
    Path("state").symlink_to("state")  # which not even root can read
    assert "cannot be read" in Stops(Path("state")).reasons()[0]
    assert run("resume").code == 1


def test_releases_are_not_kept_without_end(tmp_path, monkeypatch):
    monkeypatch.setattr("chargectl.controller.shutoff.stops._RELEASES_KEPT", 3)
    stops = Stops(tmp_path / "state")
    for _ in range(5):
        stops.stop("me")
        stops.release(stops.tokens())
    assert len(list(stops.folder.iterdir())) == 3 and not Stops(stops.folder).tokens()


@pytest.mark.parametrize(
    "query", ["?ssl=false", "?ssl_cert_reqs=none", "?db=x", "?decode_responses=1", "?pasword=hush"]
)
def test_a_bad_redis_url_fails_the_check_and_not_the_stop(run, query):
    write(CONFIG, small(store={"redis_url": f"redis://127.0.0.1:{free_port()}/0{query}"}))
    checked, stopped = run("check"), run("stop")
    assert checked.code == 2 and "redis_url" in checked.err and "hush" not in checked.err + stopped.err
    assert stopped.code == 0 and "Redis was not told" in stopped.err and is_stopped(run)


def test_a_board_with_no_read_back_is_only_written_off(run, stack):
    board = {"id": "a", "driver": "lcus", "port": "a", "channels": 3, "gap_s": 0.0, "status": "silent"}
    stack.enter_context(Wire([make_emulator(Board(**board))], Path("a").absolute()))
    write(CONFIG, hungry(board))
    assert 'board "a": written off, unconfirmed' in run("off").out
    answer = run("stop", "--json").json
    assert (answer["off"], answer["unconfirmed"]) == (["a"], ["a"])
    assert answer["outcomes"] == {"a": "written off, unconfirmed"}


def test_a_board_that_is_gone_for_good_fails_every_off_until_it_is_forgotten(run):
    write(CONFIG, small(store={"dir": "state"}, boards=[{"id": "new", "driver": "sim"}]))
    leave(RACK)
    for _ in range(2):
        result = run("off")
        assert result.code == 1 and 'ctl forget "rack"' in result.err and "selftest" not in result.err
    assert 'Did you mean "rack"' in run("forget", "rak").err
    assert run("forget", "rack").code == 0 and run("off").code == 0


def test_a_board_that_has_moved_or_shrunk_is_left_behind_too():
    note = leave(RACK)
    (old,) = (board.wiring() for board in note.boards)
    moved, shrunk, renamed = (
        Wiring.of(old.board.model_copy(update=change), {})
        for change in ({"port": "/b"}, {"channels": 4}, {"id": "x"})
    )
    assert [w.board.id for w in left_behind(note, [moved])] == [f"rack on {old.board.port}"]
    assert [w.board.channels for w in left_behind(note, [shrunk])] == [8]
    assert not left_behind(note, [renamed])


@pytest.mark.parametrize(
    "key", ["version", "folder", "in_use", "boards", "board", "inverted", "read_back", "may_be_on"]
)
def test_a_note_that_lacks_a_key_is_refused_and_not_taken_for_absent(run, key):
    write(CONFIG, small(store={"dir": "state"}))
    leave(RACK)
    document = json.loads((path := Path("state", note_names(CONFIG)[0])).read_text())
    del (document if key in document else document["boards"][0])[key]
    path.write_text(json.dumps(document))
    assert f'"{key}" is missing' in str(StateLocator.of(CONFIG).note_problem)
    result = run("off")
    assert result.code == 1 and "MAY STILL BE ON" in result.err


def test_a_stop_that_may_have_gone_unheard_cannot_be_released():
    stops = Stops(Path("state"))
    stops.unheard = PermissionError(13, "Permission denied")
    with pytest.raises(PermissionError):
        stops.release(stops.tokens())


def test_a_release_fails_if_the_stop_s_file_stays():
    stops = Stops(Path("state"))
    stops.stop("a test")
    (token,) = stops.tokens()
    Path("state/stop-" + token).rename("state/stop-1")
    Path("state/released-1/in-the-way").mkdir(parents=True)
    with pytest.raises(IsADirectoryError):
        stops.release(["1"])


def test_a_stop_in_the_folder_of_the_last_run_holds_after_the_file_names_another():
    write(CONFIG, small(store={"dir": "other"}))
    leave_note(CONFIG, WiringNote(Path("state").absolute(), in_use=False, boards=()))
    Stops(Path("state")).stop("another user")
    (reason,) = StateLocator.of(CONFIG).stops().reasons()
    assert reason.startswith("another user")


def test_a_second_off_does_not_hide_a_relay_that_the_daemon_saw_keep_coming_on(stack, monkeypatch):
    write(CONFIG, data := hungry(RACK))
    stack.enter_context(Wire([make_emulator(Board(**data["boards"][0]))], Path(RACK["port"]).absolute()))
    answer = off_report({"rack": OffOutcome("failed", "it keeps coming on")}) | {"stored": True}
    for known, stays_failed in (["rack"], True), ([], False):
        monkeypatch.setattr(
            EmergencyStop, "_tell_daemon", lambda *_, known=known: answer | {"keeps_coming_on": known}
        )
        (halt := EmergencyStop(StateLocator.of(CONFIG))).stop("a test")
        assert halt.outcomes["rack"].failed == stays_failed
