"""What a loop takes over from the one before a reload."""

import re
import shutil
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np
import pytest

from chargectl.config.errors import InputError
from chargectl.config.load import from_data
from chargectl.controller.core.events import Hold
from chargectl.controller.daemon import service
from chargectl.controller.daemon.components import RunOptions
from chargectl.controller.daemon.loop import Loop
from chargectl.controller.daemon.reload.validation import refuse_what_needs_a_restart
from chargectl.controller.policy.goals import make_policy
from chargectl.controller.web.server import Server
from chargectl.drivers import clock
from tests.lab import bare_components, hungry
from tests.servers import wait_for
from tests.testbeds import merged

DATA = hungry(
    radio={"model": "learned"},
    control={"period_s": 100, "wake_periods": 2},
    limits={"max_on_s": 200, "min_dwell_s": 50},
)


def started(data, after=None):
    testbed = from_data(data)
    loop = Loop(bare_components(testbed))
    if after:
        loop.follow(after)

    def has_started():
        with loop.changed:
            loop.tick()
        return not loop.core.interlock.starting

    wait_for(has_started)
    return loop


@pytest.mark.parametrize("moved", [False, True])
def test_restraints_and_what_was_learned_are_kept_even_if_the_store_has_lost_them(stack, moved):
    Path("state").mkdir()
    old, now = started(DATA), clock.now()
    old.core.handle(Hold(0, on=False, until=now + 600))
    old.core.handle(Hold(1, on=True, until=now + 600))
    old.core.interlock.rest(2, until=now + 40)
    old.core.interlock.bursts.end(old.core.period)
    old.core.estimates.filled[:2] = True
    memory = old.components.planning.policy.learning.learner.memory
    memory.gain[:] = 0.125
    old.close()
    shutil.rmtree("state")
    Path("state").mkdir()

    sensors = [DATA["sensors"][0] | ({"position_m": [1, 1]} if moved else {}), *DATA["sensors"][1:]]
    new = started(DATA | {"chargers": DATA["chargers"][::-1], "sensors": sensors}, after=old)
    stack.callback(new.close)
    interlock = new.core.interlock
    assert interlock.held(now + 599, on=False).tolist() == [False, False, True]
    assert not interlock.held(now, on=True).any()
    assert interlock.rest_until[0] >= now + 39.9 and interlock.relays.duty.dwelling(now + 49).all()
    assert old.core.interlock.bursts.next_period > 0
    assert interlock.bursts.next_period == (0 if moved else old.core.interlock.bursts.next_period)
    assert new.core.estimates.filled.tolist() == [not moved, True, False, False]
    assert np.any(new.components.planning.policy.learning.learner.memory.gain == 0.125)


@pytest.mark.parametrize(
    ("redis", "change", "cause"),
    [
        (False, {"name": "other", "store": {"keep_days": 1, "lease_s": 9}}, None),
        (False, {"store": {"redis_url": "redis://127.0.0.1:1"}}, "[store] redis_url"),
        (True, {"store": {"keep_days": 1}}, None),
        (True, {"store": {"lease_s": 9}}, "[store] lease_s"),
        (True, {"name": "other"}, "by name"),
    ],
)
def test_only_a_change_of_the_lease_or_the_folder_needs_a_restart(redis, change, cause):
    data = DATA | {"store": {"dir": "state"} | ({"redis_url": "redis://127.0.0.1:1"} if redis else {})}
    with pytest.raises(InputError, match=re.escape(cause)) if cause else nullcontext():
        refuse_what_needs_a_restart(Path("testbed.toml"), from_data(data), from_data(merged(data, change)))


def test_a_service_that_cannot_be_built_ends_its_emulators(monkeypatch):
    events = []

    @contextmanager
    def emulate(testbed, report):
        events.append("started")
        try:
            yield testbed
        finally:
            events.append("ended")

    monkeypatch.setattr(service, "Loop", lambda *_: 1 / 0)
    policy = make_policy(from_data(DATA | {"boards": [{"id": "rack", "driver": "sim", "channels": 8}]}))
    with pytest.raises(ZeroDivisionError):
        service.Service(policy, RunOptions(folder=Path("state"), emulate=emulate), Server)
    assert events == ["started", "ended"]
