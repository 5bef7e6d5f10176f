"""What a stop survives, and the stored wiring, with no daemon running."""

import json
import os
import shutil
from pathlib import Path

import pytest

from chargectl.config.boards import Board
from chargectl.config.load import load
from chargectl.controller.shutoff.bench import Bench
from chargectl.controller.shutoff.outcomes import off_report
from chargectl.drivers.control import Claims
from chargectl.drivers.relays.reports import OffOutcome
from chargectl.sim.broker import free_port
from chargectl.sim.emulators.registry import make_emulator
from chargectl.sim.wire import Wire
from tests.lab import RACK, hungry
from tests.testbeds import small, write

CONFIG = Path("testbed.toml")


def is_stopped(run):
    return run("status", "--json").json["mode"] == "stopped"


def leave(*boards):
    """The wiring that a killed daemon has stored."""
    bench = Bench(CONFIG, load(write(CONFIG, hungry(*boards))))
    for board in boards:
        bench.wiring.note(board["id"], may_be_on=True)
    bench.wiring.save()
    return bench.wiring_file


def overwrite_each(pattern, content):
    for path in Path().glob(pattern):
        path.write_bytes(content)


@pytest.mark.parametrize(
    "settings, change",
    [
        ({}, lambda: Path(".chargectl").rename("moved")),
        ({}, lambda: shutil.rmtree(".chargectl")),
        ({}, lambda: overwrite_each("**/inhibits/*", b"\xff")),
        ({}, lambda: CONFIG.write_text("broken")),
        ({"store": {"dir": "state"}}, lambda: write(CONFIG, small(store={"dir": "other"}))),
        ({}, lambda: write(CONFIG, small(name="renamed"))),
        ({}, lambda: shutil.rmtree("home-state")),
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
    Path(".chargectl").mkdir()
    Path(".chargectl/inhibits").symlink_to("inhibits")  # which not even root can read
    assert "cannot be read" in run("status", "--json").json["stops"][0]
    assert run("resume").code == 1


def test_neither_a_flood_of_stops_nor_their_ends_are_kept_without_limit(monkeypatch):
    monkeypatch.setattr("chargectl.controller.shutoff.inhibits._ENDS_KEPT", 3)
    inhibits = Bench.of(write(CONFIG, small())).inhibits
    inhibits.add(inhibits.new("stop", "a person"))
    for _ in range(40):
        inhibits.add(inhibits.new("stop", "a script", by_mqtt=True))
    inhibits.save()
    stops = Bench.of(CONFIG).inhibits.stops()
    assert len(stops) < 20 and "a person" in [stop.by for stop in stops]
    inhibits.end(stops)
    inhibits.save()
    assert len(os.listdir(".chargectl/inhibits")) == 3 and not Bench.of(CONFIG).inhibits.stops()  # noqa: PTH208


def test_a_hold_off_is_given_shown_and_ended_in_part_with_no_daemon(run):
    write(CONFIG, small())
    assert run("hold", "all", "off", "--for", "9d").code == run("hold", "c2", "off", "--for", "0").code == 0
    (inhibit,) = run("status", "--json").json["inhibits"]
    assert (inhibit["kind"], inhibit["chargers"]) == ("hold", ["c1", "c3"])
    assert inhibit["until"] - inhibit["since"] == pytest.approx(9 * 86400, abs=5)
    assert "Held off by ctl hold" in run("status").out
    assert run("hold", "all", "off", "--for", "0").code == 0 and not run("status", "--json").json["inhibits"]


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
    leave(RACK)
    write(CONFIG, small(boards=[{"id": "new", "driver": "sim"}]))
    for _ in range(2):
        result = run("off")
        assert result.code == 1 and 'ctl forget "rack"' in result.err and "selftest" not in result.err
    assert 'Did you mean "rack"' in run("forget", "rak").err
    assert run("forget", "rack").code == 0 and run("off").code == 0


def test_a_board_that_has_moved_or_shrunk_is_left_behind_too():
    def lost_after(**change):
        leave(RACK)
        return [wiring.board for wiring in Bench.of(write(CONFIG, hungry(RACK | change))).wiring.lost()]

    assert [board.id for board in lost_after(port="/b")] == [f"rack on {Path('rack').absolute()}"]
    assert [board.channels for board in lost_after(channels=4)] == [8]
    assert not lost_after(id="x")


@pytest.mark.parametrize(
    "key", ["version", "record", "boards", "board", "inverted", "read_back", "may_be_on"]
)
def test_stored_wiring_that_lacks_a_key_is_refused_and_not_taken_for_absent(run, key):
    document = json.loads((path := leave(RACK)).read_text())
    del (document if key in document else document["boards"][0])[key]
    path.write_text(json.dumps(document))
    write(CONFIG, small())
    result = run("off")
    assert result.code == 1 and "MAY STILL BE ON" in result.err


def test_a_program_that_another_user_stored_is_not_run(run, monkeypatch):
    command = {"on": ["true", "{channel}"], "off": ["touch", "off-{channel}"]}
    stored = leave({"id": "hid", "driver": "command", "channels": 3, "command": command})
    if os.geteuid() == 0:
        os.chown(stored, 4321, -1)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: 4321)
        monkeypatch.setattr(Path, "stat", lambda path, **_: os.stat(path if path != CONFIG else "/"))  # noqa: PTH116
    write(CONFIG, small())
    assert (
        "Run this as that user" in run("off", "--json").json["not_off"]["hid"] and not Path("off-1").exists()
    )


@pytest.mark.parametrize("keeps_coming_on", [[], ["rack"]])
def test_a_board_that_its_daemon_could_not_switch_is_tried_unless_an_off_proves_nothing(
    run, stack, keeps_coming_on
):
    bench = Bench.of(write(CONFIG, hungry(RACK)))
    (board := make_emulator(Board(**RACK))).switch_mask(0xFF)
    stack.enter_context(Wire([board], Path("rack").absolute()))
    answer = off_report({"rack": OffOutcome("failed", "it is stuck")}) | {"keeps_coming_on": keeps_coming_on}
    answer |= dict.fromkeys(("alive", "stored", "drives"), True) | {"boards": {"rack": bench.locations[0]}}
    stack.callback((claims := Claims(lambda request, caller: answer, Path(), shared=False)).close)
    claims.take(bench.keys)
    result = run("stop", "--json")
    assert result.json["daemon"] == "running"
    assert (result.code, any(board.coils)) == ((1, True) if keeps_coming_on else (0, False))
