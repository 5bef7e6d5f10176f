"""What belongs to a relay stays with it, however the testbed file is edited, renamed or linked."""

import json
from pathlib import Path

import numpy as np
import pytest

from chargectl.config.load import from_data
from chargectl.controller.policy.learning import Learning
from chargectl.controller.storage.learned import restore_learned, save_learned
from tests.testbeds import write
from tests.virtual_lab import BOARDS, two_chargers

SHELF = BOARDS["modbus"] | {"id": "shelf", "port": "shelf"}
TAKE_UP = {
    "reload": lambda lab: lab.reload(),
    "restart": lambda lab: [lab.end(), lab.start()],
    "crash": lambda lab: [lab.kill(), lab.off(), lab.start()],
}
each_way = pytest.mark.parametrize("take_up", TAKE_UP.values(), ids=TAKE_UP)


@pytest.fixture
def lab(virtual_lab):
    return virtual_lab(two_chargers(BOARDS["modbus"]))


@each_way
def test_a_deleted_inverted_charger_stays_off(lab, take_up, run):
    lab.data["chargers"][1]["inverted"] = True
    lab.start().ask("stop")
    del lab.data["chargers"][1]
    for _ in range(2):
        take_up(lab)
    lab.end()
    lab.off()
    assert [move[1:] for move in lab.device.moves] == [(1, True)]
    assert 'channel 2 of board "rack" once had a charger' in run("check").out


@pytest.mark.parametrize("absence", ["the board has fewer channels", "the board has left the file"])
def test_an_inverted_relay_is_remembered_while_the_file_does_not_reach_it(virtual_lab, absence):
    lab = virtual_lab(two_chargers(BOARDS["modbus"], SHELF))
    lab.data["chargers"][1] |= {"channel": 2, "inverted": True}
    lab.start()
    del lab.data["chargers"][1]
    lab.data["boards"][1:] = [SHELF | {"channels": 1}] if "fewer" in absence else []
    lab.reload()
    lab.data["boards"][1:] = [SHELF]
    lab.reload()
    assert [move[1:] for move in lab.devices["shelf"].moves] == [(1, True)]


def test_the_note_of_release_0_2_gives_the_polarity_of_a_deleted_charger(lab):
    board = BOARDS["modbus"] | {"port": str(Path("rack").absolute())}
    noted = {"board": board, "inverted": [False, True], "read_back": True, "may_be_on": False}
    Path("state").mkdir()
    note = {"version": 2, "folder": str(Path("state").absolute()), "in_use": False, "boards": [noted]}
    Path("state/wiring-0123abcd.json").write_text(json.dumps(note))
    del lab.data["chargers"][1]
    assert lab.start().device.coils == [False, True]


@pytest.mark.parametrize("first_use", ["off", "selftest"])
def test_an_inverted_charger_that_no_daemon_has_driven_is_remembered_too(lab, first_use):
    lab.data["chargers"][1]["inverted"] = True
    getattr(lab, first_use)()
    del lab.data["chargers"][1]
    lab.start()
    assert lab.device.coils == [False, True]


def test_the_file_decides_for_a_channel_that_has_a_charger_and_forget_ends_the_memory(lab, run):
    lab.data["boards"][0]["inverted"] = True
    lab.off()
    lab.data["boards"][0]["inverted"] = False
    del lab.data["chargers"][1]
    lab.off()
    assert lab.device.coils == [False, True]
    assert run("forget", "rack").code == 0
    lab.off()
    assert lab.device.coils == [False, False]


def rename_the_charger(data):
    data["chargers"][1]["id"] = "renamed"


def rename_it_and_its_board(data):
    rename_the_charger(data)
    data["boards"][0]["id"] = data["chargers"][0]["board"] = data["chargers"][1]["board"] = "other"


def name_the_port_through_a_link(data):
    rename_it_and_its_board(data)
    Path("by-id-rack").symlink_to("rack")
    data["boards"][0]["port"] = "by-id-rack"


def rename_it_and_move_its_board(data):
    rename_the_charger(data)
    data["boards"][0]["port"] = "another-socket-rack"


def held_off(lab):
    chargers = lab.ask("status")["chargers"]
    return [number for number, charger in enumerate(chargers) if "holds it off" in charger["reason"]]


@each_way
@pytest.mark.parametrize(
    "edit",
    [rename_the_charger, rename_it_and_its_board, name_the_port_through_a_link, rename_it_and_move_its_board],
)
def test_a_hold_off_stays_with_its_relay(lab, edit, take_up):
    lab.start().hold("c2", False)
    edit(lab.data)
    take_up(lab)
    assert held_off(lab) == [1]


def test_a_hold_off_covers_both_its_relay_and_its_charger_when_they_part(lab):
    lab.start().hold("c2", False)
    first, second = lab.data["chargers"]
    first["channel"], second["channel"] = second["channel"], first["channel"]
    lab.reload()
    assert held_off(lab) == [0, 1]


@each_way
def test_a_hold_off_waits_for_a_charger_that_is_commented_out_until_its_time_is_over(lab, take_up):
    lab.start().hold("c2", False, for_s=60)
    charger = lab.data["chargers"].pop()
    take_up(lab)
    lab.wait(10)
    lab.data["chargers"].append(charger)
    take_up(lab)
    assert held_off(lab) == [1]
    lab.wait(50)
    assert held_off(lab) == []


def test_a_hold_off_that_was_released_under_a_new_name_stays_released(lab):
    lab.start().hold("c2", False)
    rename_the_charger(lab.data)
    lab.reload()
    lab.hold("renamed", False, for_s=0)
    lab.data["chargers"][1]["id"] = "c2"
    lab.reload()
    assert held_off(lab) == []


def test_a_hold_off_follows_the_state_folder(lab):
    lab.start().hold("c2", False)
    lab.end()
    lab.data["store"]["dir"] = "elsewhere"
    lab.start().kill()
    assert held_off(lab.start()) == [1]


def test_selftest_skips_a_held_relay_under_a_new_name(lab):
    lab.start().hold("c2", False)
    lab.end()
    rename_it_and_its_board(lab.data)
    assert "holds it off" not in lab.selftest()["channel"].detail  # the last is c1's
    assert {channel for _, channel, _ in lab.device.moves} == {0}


@pytest.mark.parametrize("link", ["testbed.toml", "current"])
def test_pointing_a_link_at_another_version_keeps_the_stop_and_the_note(virtual_lab, link):
    def point_at(version):
        Path(version).mkdir()
        Path(link).unlink(missing_ok=True)
        Path(link).symlink_to(version if link == "current" else f"{version}/testbed.toml")

    point_at("v1")
    config = "current/testbed.toml" if link == "current" else link
    lab = virtual_lab(two_chargers(BOARDS["modbus"], SHELF, name="one", store={"dir": "one"}), config=config)
    lab.start().hold("c2", True)
    lab.until(lambda: lab.devices["shelf"].coils[0])
    lab.kill()
    lab.devices["shelf"].gone_until = lab.time.now + 100
    lab.ctl("stop")
    lab.wait(100)
    point_at("v2")
    lab.data = two_chargers(BOARDS["modbus"], name="two", store={"dir": "two"}, http={"listen": "off"})
    assert lab.start().ask("status")["mode"] == "stopped"
    if link == "testbed.toml":  # Another folder has wiring of its own, and only the stop has a spare copy.
        assert not lab.devices["shelf"].coils[0]


def test_a_testbed_file_under_a_new_name_is_the_same_bench(virtual_lab):
    lab = virtual_lab(two_chargers(BOARDS["modbus"], SHELF))
    lab.start().hold("c2", True)
    lab.until(lambda: lab.devices["shelf"].coils[0])
    lab.kill()
    lab.data = two_chargers(BOARDS["modbus"])
    lab.config = write(Path("renamed.toml"), lab.data)
    assert sorted(lab.off()["off"]) == ["rack", "shelf"]


def swap_boards(data):
    data["chargers"][0]["board"], data["chargers"][1]["board"] = "shelf", "rack"


def swap_ports(data):
    data["boards"] = [BOARDS["modbus"] | {"port": "shelf"}, SHELF | {"port": "rack"}]


def flip_inverted(data):
    data["chargers"][0]["inverted"] = True


def flip_its_board(data):
    data["boards"][0] = BOARDS["modbus"] | {"inverted": True}


def rename_a_board(data):
    data["boards"][1], data["chargers"][1]["board"] = SHELF | {"id": "other"}, "other"


def move_a_port(data):
    data["boards"][1] = SHELF | {"port": "other"}


@pytest.mark.parametrize(
    "edit, kept",
    [
        *((edit, False) for edit in (swap_boards, swap_ports, flip_inverted, flip_its_board)),
        *((edit, True) for edit in (rename_a_board, move_a_port)),
    ],
)
def test_observations_are_kept_only_while_the_wiring_is_the_same(edit, kept):
    data = two_chargers(BOARDS["modbus"], SHELF, radio={"model": "learned"})
    old = Learning(from_data(data))
    memory = old.learner.memory
    memory.sets[0, 0, 0] = np.packbits([False, True])
    memory.seconds[0, 0, 0], memory.elapsed[0, 0], memory.gain[0, 0], memory.stamp[0, 0] = 4, 4, 1e-3, 1
    edit(data)
    new = Learning(from_data(data))
    restore_learned(new, save_learned(old))
    assert new.learner.observations == kept
