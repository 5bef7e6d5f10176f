import os

from chargectl.config.load import load
from chargectl.controller.shutoff.boards_to_switch_off import wirings_to_switch_off
from chargectl.controller.shutoff.state_locator import StateLocator
from chargectl.controller.shutoff.wiring_note import NotedBoard, WiringNote, leave_note, note_names
from tests.lab import hungry
from tests.testbeds import write

SOMEBODY = 4321


def test_a_program_that_another_user_noted_is_run_only_if_the_file_names_it_too(tmp_path, monkeypatch):
    board = {"id": "hid", "driver": "command", "channels": 3}
    board["command"] = {"on": ["true", "on", "{channel}"], "off": ["true", "{channel}"]}
    config = write(tmp_path / "testbed.toml", hungry(board, store={"dir": "state"}))
    noted = NotedBoard.of(load(config).wirings()[0], may_be_on=True)
    leave_note(config, WiringNote(tmp_path / "state", in_use=True, boards=(noted,)))
    if os.geteuid() == 0:
        os.chown(tmp_path / "state" / note_names(config)[0], SOMEBODY, -1)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: SOMEBODY)

    found = wirings_to_switch_off(StateLocator.of(config))
    assert [wiring.board.id for wiring in found.wirings] == ["hid"] and not found.problems
    config.write_text(config.read_text().replace('"true"', '"echo"'))
    found = wirings_to_switch_off(StateLocator.of(config))
    assert [wiring.board.command.on[0] for wiring in found.wirings] == ["echo"]
    assert "run this as that user" in found.problems["hid"]
