"""What a reload keeps, which is only what is stored, and what it refuses."""

from contextlib import contextmanager
from pathlib import Path

import pytest

from chargectl.config.load import from_data
from chargectl.controller.daemon import service
from chargectl.controller.daemon.components import RunOptions
from chargectl.controller.policy.goals import make_policy
from chargectl.controller.shutoff.bench import Bench
from chargectl.controller.web.server import Server
from tests.lab import hungry
from tests.testbeds import merged
from tests.virtual_lab import BOARDS, two_chargers


def test_a_rest_is_kept_and_a_hold_on_is_not(virtual_lab):
    lab = virtual_lab(
        two_chargers(BOARDS["modbus"], control={"period_s": 100}, limits={"max_on_s": 200})
    ).start()
    lab.hold("c1", True)
    lab.until(lambda: lab.powered()[0])
    lab.data["chargers"].reverse()
    lab.reload()
    assert [charger["held"] for charger in lab.ask("status")["chargers"]] == [None, None]
    lab.hold("all", True)
    lab.wait(40)
    assert lab.powered() == [False, True]
    lab.until(lambda: lab.powered()[0], 15)


def test_no_number_of_reloads_shortens_the_pause_between_blind_bursts(virtual_lab):
    lab = virtual_lab(two_chargers(BOARDS["modbus"], control={"period_s": 20, "wake_periods": 2})).start()
    lab.until(lambda: any(lab.powered()), 100)
    lab.until(lambda: lab.ask("status")["waking"].get("next"), 100)
    lab.until(lambda: not any(lab.powered()), 100)
    due_in_s, moves = lab.ask("status")["waking"]["next"] - lab.ask("status")["time"], len(lab.device.moves)
    due_at = lab.time.now + due_in_s
    for _ in range(12):
        lab.reload()
        lab.wait(3)
    lab.until(lambda: len(lab.device.moves) > moves, 2 * due_in_s)
    assert due_at - 1 <= lab.time.now <= due_at + 13 * 20


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"name": "other", "store": {"dir": "elsewhere", "lease_s": 9}}, None),
        ({"store": {"redis_url": "redis://127.0.0.1:1"}}, "[store] redis_url"),
    ],
)
def test_only_a_change_of_the_lease_needs_a_restart(virtual_lab, change, cause):
    lab = virtual_lab(two_chargers(BOARDS["modbus"])).start()
    lab.data = merged(lab.data, change)
    lab.save()
    answer = lab.ctl("reload")
    assert cause in answer["errors"][0] if cause else lab.ask("status")["name"] == "other"


def test_a_service_that_cannot_be_built_ends_its_emulators(monkeypatch):
    events = []

    @contextmanager
    def emulate(testbed, report):
        events.append("started")
        try:
            yield testbed
        finally:
            events.append("ended")

    monkeypatch.setattr(service, "Loop", lambda *_, **__: 1 / 0)
    testbed = from_data(hungry({"id": "rack", "driver": "sim", "channels": 8}))
    options = RunOptions(bench=Bench(Path("testbed.toml"), testbed), emulate=emulate)
    with pytest.raises(ZeroDivisionError):
        service.Service(make_policy(testbed), options, Server)
    assert events == ["started", "ended"]
