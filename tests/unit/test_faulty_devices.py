"""The daemon and the self-test against devices that lag, echo, or switch by themselves, in virtual time."""

import numpy as np
import pytest

from chargectl.controller.core.events import PeriodBegan
from chargectl.controller.core.messages import Proposal
from chargectl.controller.shutoff.bench import Bench
from tests.faulty_devices import program
from tests.virtual_lab import BOARDS, two_chargers


def board_state(lab):
    return lab.ask("status")["boards"][0]["state"]


def switched_on(lab, charger="c1"):
    lab.hold(charger, True)
    lab.until(lambda: any(lab.device.coils))
    return lab


@pytest.fixture(params=[("command", 2.0), ("modbus-tcp", 1.0), ("modbus", 2.5)], ids=str)
def lagging(request, virtual_lab):
    driver, lag_s = request.param
    lab = virtual_lab(two_chargers(BOARDS[driver], control={"period_s": 20}))
    lab.device.lag_s = lag_s
    return lab


@pytest.mark.parametrize("after_s", [0.0, 0.5, 10.0])
def test_an_exit_switches_a_lagging_strip_off_and_says_so(lagging, after_s):
    switched_on(lagging.start()).wait(after_s)
    assert lagging.end()["outcomes"] == {"rack": "off"}
    assert not any(lagging.device.coils)


def test_an_off_that_a_lagging_strip_drops_is_not_confirmed_by_a_read_from_before_the_on(lagging):
    switched_on(lagging.start()).device.stuck = {0}
    if lagging.device.board.has_lockable_port:  # there a lag is allowed for once a read has shown it
        lagging.wait(0.1)
    assert "stays on" in lagging.ask("stop")["not_off"]["rack"]


def test_a_stop_waits_out_a_known_lag_even_if_nothing_was_on(lagging):
    switched_on(lagging.start()).wait(5)
    lagging.ask("stop")
    lagging.wait(6)
    lagging.device.move(0, True)
    lagging.device.stuck = {0}
    assert "stays on" in lagging.ask("stop")["not_off"]["rack"]


def test_a_lagging_strip_passes_its_selftest_and_ends_off(lagging):
    results = lagging.selftest()
    assert [results[step].ok for step in ("off", "channel", "end")] == [True] * 3
    assert not any(lagging.device.coils)


def test_a_lagging_strip_charges_with_no_fault_and_its_switchings_keep_their_times(lagging, caplog):
    lagging.hungry = True
    lagging.start().wait(130)
    timeline = lagging.service.loop.core.timeline
    moves = [at for at, _, _ in lagging.device.moves]
    assert len(timeline.starts) > 3
    assert all(min(abs(start - at) for at in moves) < 0.1 for start in timeline.starts[1:])
    assert timeline.known_since < moves[0]
    assert "fault" not in caplog.text


def test_every_stop_sends_every_off_again(virtual_lab):
    lab = virtual_lab(two_chargers(BOARDS["tasmota"])).start()
    for _ in range(2):
        lab.device.commands.clear()
        assert lab.ask("stop")["off"] == ["rack"]
        assert [command[1:] for command in lab.device.commands] == [(0, False), (1, False)]


@pytest.mark.parametrize("driver, echo_s", [("zigbee", 0.3), ("zigbee", 2.5), ("mqtt-unasked", 0.9)])
def test_the_echo_of_an_off_is_not_taken_for_the_relay(virtual_lab, driver, echo_s):
    lab = virtual_lab(two_chargers(BOARDS[driver]))
    lab.data["boards"][0]["timeout_s"], lab.device.echo_s = max(1.0, echo_s + 0.2), echo_s
    switched_on(lab.start()).wait(5)
    lab.device.stuck = {0}
    assert "stays on" in lab.ask("stop")["not_off"]["rack"]
    lab.kill()
    assert "stays on" in lab.off()["not_off"]["rack"]


def test_selftest_does_not_take_the_echo_of_an_on_for_a_relay_that_works(virtual_lab):
    lab = virtual_lab(two_chargers(BOARDS["zigbee"]))
    lab.device.echo_s, lab.device.stuck = 0.4, {1}
    assert lab.selftest()["channel"].ok is False


def test_an_on_that_nobody_commanded_is_reported_and_switched_off(virtual_lab):
    lab = virtual_lab(two_chargers(BOARDS["modbus"])).start()
    lab.device.move(1, True)
    lab.wait(2)
    assert not any(lab.device.coils)
    assert 'channel 2 of board "rack" came on by itself' in lab.faults()
    assert lab.ask("stop")["off"] == ["rack"]


def test_a_relay_that_undoes_every_off_fails_the_stop_and_each_on_is_logged(virtual_lab, caplog):
    lab = switched_on(virtual_lab(two_chargers(BOARDS["modbus"])).start())
    lab.wait(1)
    lab.device.comes_on_after_s = 2.0
    lab.ask("stop")
    lab.wait(20)
    lab.until(lambda: not lab.device.coils[0])
    answer = lab.ask("stop")
    assert "keeps coming on" in answer["not_off"]["rack"]
    assert answer["keeps_coming_on"] == ["rack"]
    ons = sum(on for _, _, on in lab.device.moves) - 1
    assert caplog.text.count("though we did not switch it") == ons > 5


@pytest.mark.parametrize("ending", ["end", "kill"])
def test_ctl_off_knows_for_ten_minutes_that_a_relay_kept_coming_on(virtual_lab, ending):
    lab = virtual_lab(two_chargers(BOARDS["modbus"])).start()
    for _ in range(2):
        lab.device.move(0, True)
        lab.wait(2)
    getattr(lab, ending)()
    assert "keep coming on" in lab.off()["not_off"]["rack"]
    lab.wait(600)
    assert lab.off()["off"] == ["rack"]


def test_a_relay_that_has_stayed_off_for_ten_minutes_is_used_again(virtual_lab):
    lab = virtual_lab(two_chargers(BOARDS["command"], control={"period_s": 100})).start()
    for _ in range(2):
        lab.device.move(0, True)
        lab.wait(10)
    lab.hold("c1", True)
    lab.wait(570)
    assert not lab.device.coils[0]
    lab.until(lambda: lab.device.coils[0], 30)


def test_two_interlocked_relays_are_not_made_to_fight(virtual_lab):
    lab = virtual_lab(two_chargers(BOARDS["tasmota"])).start()
    lab.device.interlocked = True
    lab.hold("all", True)
    lab.wait(120)
    assert len(lab.device.moves) < 30
    assert "keeps going off by itself" in lab.faults()


@pytest.mark.parametrize("lease_s", [0, 600])
def test_a_plug_that_cannot_be_asked_is_missed_when_it_vanishes_while_on(virtual_lab, lease_s):
    lab = switched_on(virtual_lab(two_chargers(BOARDS["mqtt-unasked"] | {"lease_s": lease_s})).start())
    lab.wait(10)
    assert board_state(lab) == "ok"
    lab.device.gone_until = lab.time.now + 1000
    lab.wait(15)
    assert lab.ask("status")["chargers"][0]["confirmed"] == "unknown"
    assert "no answer" in lab.end()["not_off"]["rack"]
    assert "no answer" in lab.off()["not_off"]["rack"]


@pytest.mark.parametrize("driver", ["tasmota", "shelly-gen1", "shelly-gen2", "zigbee", "mqtt-unasked"])
def test_a_plug_that_vanishes_while_off_is_not_confirmed_from_its_last_answer(virtual_lab, driver):
    lab = virtual_lab(two_chargers(BOARDS[driver])).start()
    lab.device.gone_until = lab.time.now + 1000
    lab.wait(10)
    assert "no answer" in lab.faults()


@pytest.fixture
def esphome(virtual_lab):
    lab = virtual_lab(two_chargers(BOARDS["mqtt-unasked"]))
    lab.device.only_changes = True
    return lab


def test_a_switch_that_answers_only_changes_is_used_and_shown_as_unconfirmed(esphome, caplog):
    switched_on(esphome.start()).wait(20)
    assert board_state(esphome) == "unconfirmed"
    assert esphome.end()["outcomes"] == {"rack": "written off, unconfirmed"}
    assert not any(esphome.device.coils)
    assert not [record for record in caplog.records if "board" in record.message]


def test_a_switch_that_answers_only_changes_may_be_on_while_that_is_its_last_word(esphome):
    switched_on(esphome.start()).wait(1)
    esphome.device.gone_until = esphome.time.now + 1000
    assert "stays on" in esphome.end()["not_off"]["rack"]
    assert "stays on" in esphome.off()["not_off"]["rack"]


def test_slow_reads_and_the_renewals_of_a_lease_do_not_starve_each_other(virtual_lab):
    board = BOARDS["command"] | {"command": program("rack", leased=True), "channels": 6}
    lab = virtual_lab(two_chargers(board))
    lab.device.read_s = 2.1
    switched_on(lab.start()).wait(100)
    assert len(lab.device.moves) == 1
    lab.device.move(5, True)
    lab.until(lambda: not lab.device.coils[5])


@pytest.mark.parametrize("lag_s", [0.0, 2.0])
def test_a_free_form_lease_is_warned_of_until_a_selftest_has_proved_it(virtual_lab, run, lag_s):
    lab = virtual_lab(two_chargers(BOARDS["zigbee"]))
    lab.device.lag_s = lag_s
    assert "ctl selftest rack" in run("check").out
    assert lab.selftest()["lease"].ok
    assert "ctl selftest rack" not in run("check").out
    lab.device.ignores_timers = True
    assert "does not end by itself" in lab.selftest()["lease"].detail
    assert "ctl selftest rack" in run("check").out


def test_a_stop_ends_a_selftest_that_is_waiting_for_a_read_back(lagging):
    def stop_at_the_first_on():
        lagging.time.wait(lambda: any(lagging.device.coils))
        (inhibits := Bench.of(lagging.config).inhibits).add(inhibits.new("stop", "a test"))
        inhibits.save()

    lagging.time.start(stop_at_the_first_on, "operator")
    assert lagging.selftest()["channel"].detail == "the test was stopped"
    (on_at, *_), (off_at, *_) = lagging.device.moves
    assert off_at - on_at < 0.3


STEP_BOARDS = {
    "alone": BOARDS["modbus"] | {"id": "steps", "port": "steps", "channels": 8},
    "on the same bus": BOARDS["modbus"] | {"id": "steps", "unit": 2, "channels": 8},
}


@pytest.mark.parametrize("steps", STEP_BOARDS)
@pytest.mark.parametrize("ending", ["off", "off with no file", "start", "selftest", "exit", "stop"])
def test_phase_steps_on_another_board_are_released_after_their_chargers(virtual_lab, steps, ending):
    rack = BOARDS["lcus" if steps == "alone" else "modbus"] | {"channels": 8, "bank_write": False}
    data = two_chargers(rack, control={"period_s": 100})
    data["boards"].insert(0, STEP_BOARDS[steps])
    data["chargers"][0] |= {"channel": 8, "phase_steps": 2, "phase_board": "steps", "phase_channels": [1]}
    data["chargers"][1] |= {"board": "steps", "channel": 2}
    lab = virtual_lab(data).start()
    lab.hungry = True
    lab.wait(5)
    proposal = Proposal(on=np.array([True, False]), steps=np.array([1, 0]), by="a test")
    lab.service.loop.core.handle(PeriodBegan(lab.time.now, proposal))
    lab.wait(3)
    for device in lab.devices.values():
        device.moves.clear()
    if ending not in ("exit", "stop"):
        lab.kill()
    if ending == "off with no file":
        lab.data = {"boards": "broken"}
    endings = {"start": lab.start, "selftest": lab.selftest, "exit": lab.end, "stop": lambda: lab.ask("stop")}
    endings.get(ending, lab.off)()
    lab.wait(1)
    step_off, charger_off = lab.devices["steps"].moves[0], lab.devices["rack"].moves[0]
    assert (step_off[1:], charger_off[1:]) == ((0, False), (7, False))
    assert charger_off[0] < step_off[0]


def test_an_on_from_just_before_a_crash_is_not_hidden_by_a_read_back_that_trails(virtual_lab):
    lab = virtual_lab(two_chargers(BOARDS["command"])).start()
    lab.wait(5)
    lab.device.lag_s = 2.0
    switched_on(lab).kill()
    lab.device.stuck = {0}
    assert "stays on" in lab.off()["not_off"]["rack"]


def test_an_on_that_nobody_commanded_is_reported_though_a_sweep_finds_it(virtual_lab):
    lab = virtual_lab(two_chargers(BOARDS["modbus"])).start()
    lab.device.deaf_to = 1
    lab.device.move(1, True)
    lab.ask("stop")
    assert 'channel 2 of board "rack" came on by itself' in lab.faults()


@pytest.mark.parametrize("after_s", [0.1, 0.9, 1.9])
@pytest.mark.parametrize("driver", ["modbus", "waveshare", "tasmota"])
def test_a_relay_that_a_brown_out_has_dropped_keeps_its_dwell(virtual_lab, driver, after_s):
    lab = switched_on(virtual_lab(two_chargers(BOARDS[driver], limits={"min_dwell_s": 6})).start())
    lab.wait(after_s)
    lab.device.reboot()
    lab.until(lambda: lab.device.coils[0])
    (off_at, *_), (on_at, *_) = lab.device.moves[-2:]
    assert 6 <= on_at - off_at < 11


def test_a_timer_that_ignores_renewals_is_no_fault(virtual_lab, caplog):
    board = BOARDS["waveshare"] | {"options": {"renewal": "ignored"}, "lease_s": 17}
    lab = switched_on(virtual_lab(two_chargers(board)).start())
    lab.wait(75)
    assert sum(on for _, _, on in lab.device.moves) > 3
    assert "fault: board" not in caplog.text


def test_a_plug_whose_retained_on_cannot_be_cleared_is_not_called_off(virtual_lab):
    lab = virtual_lab(two_chargers(BOARDS["tasmota"]))
    lab.devices.retained["cmnd/strip/POWER1"], lab.devices.keeps_retained = "ON", True
    assert "mosquitto_pub -r -n -t cmnd/strip/POWER1" in lab.off()["not_off"]["rack"]
