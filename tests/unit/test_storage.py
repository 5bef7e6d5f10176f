import fakeredis
import pytest

from chargectl.controller.daemon.redis_lease import Lease
from chargectl.controller.shutoff.redis_stops import RedisStops
from chargectl.controller.shutoff.stops import Stops
from chargectl.controller.storage.record_reader import STORAGE_ERRORS, RecordReader
from chargectl.controller.storage.record_writer import RecordWriter
from chargectl.controller.storage.redis_state import RedisState
from chargectl.drivers.control import ControlServer, ask


class Hosts:
    def __init__(self, folder):
        self.server, self.now = fakeredis.FakeServer(), 0.0
        self.redis = fakeredis.FakeRedis(server=self.server)
        self.stops = [Stops(folder / name) for name in "ab"]
        self.leases = [
            Lease(RedisState(self.redis, "lab"), stops, 100, lambda: self.now) for stops in self.stops
        ]

    def poll(self, order=(0, 1)):
        for host in order:
            self.leases[host].poll()
        return [self.now < lease.usable_until for lease in self.leases]


@pytest.fixture
def hosts(tmp_path):
    return Hosts(tmp_path)


def test_one_daemon_holds_the_lease_until_it_hands_it_back(hosts):
    assert hosts.poll() == hosts.poll((1, 0)) == [True, False] and hosts.leases[1].taken
    hosts.leases[0].close(everything_off=True)
    assert hosts.poll([1])[1]


def test_a_holder_that_cannot_renew_gives_up_before_the_lease_expires(hosts):
    hosts.poll()
    hosts.server.connected, hosts.now = False, 61
    assert hosts.poll() == [False, False] and hosts.leases[0].error


def test_a_redis_that_has_forgotten_the_lease_makes_no_second_holder(hosts):
    hosts.poll()
    hosts.redis.flushall()
    assert hosts.poll([1]) == [True, False]
    hosts.now = 101
    assert hosts.poll([1]) == [False, True]


def test_a_stop_spreads_and_survives_a_resume_that_never_saw_it(hosts):
    first, second = hosts.stops
    first.stop("first")
    hosts.poll()
    assert second.reasons()[0].startswith("first")
    first.stop("unseen")
    second.release(second.tokens())
    hosts.poll((1, 0, 1))
    assert [reason[:6] for reason in second.reasons()] == ["unseen"] and first.tokens() == second.tokens()


def test_a_stop_that_cannot_be_stored_still_holds(tmp_path):
    (tmp_path / "file").touch()
    stops = Stops(tmp_path / "file/state")
    stops.stop("me")
    assert stops.tokens() and stops.unsaved
    stops.release(stops.tokens())
    assert not stops.tokens()


def test_a_record_that_is_damaged_in_the_middle_is_kept_aside_whole(tmp_path):
    writer = RecordWriter(tmp_path)
    writer.set_live({"key": b"value"})
    writer.close()
    damaged = (data := writer.path.read_bytes())[:4096] + b"\xff" * (len(data) - 4096)
    writer.path.write_bytes(damaged)
    with pytest.raises(STORAGE_ERRORS):
        writer.set_live({"key": b"new"})
    writer.set_live({"key": b"new"})
    assert writer.kept_aside.read_bytes() == damaged and RecordReader(tmp_path).live("key") == b"new"


def test_the_control_socket_works_in_a_deep_folder(tmp_path):
    (folder := tmp_path / ("deep" * 40)).mkdir()
    server = ControlServer(folder, lambda request, caller: {"echo": request})
    assert ask(folder, {"a": 1}) == [{"echo": {"a": 1}}]
    server.close()
    assert ask(folder, {}) == []


def test_an_old_snapshot_of_redis_does_not_bring_a_released_stop_back(hosts):
    hosts.stops[0].stop("me")
    hosts.poll()
    snapshot = hosts.redis.hgetall("chargectl:lab:stops")
    hosts.stops[0].release(hosts.stops[0].tokens())
    hosts.poll((0, 1, 0, 1))
    hosts.redis.flushall()
    hosts.redis.hset("chargectl:lab:stops", mapping=snapshot)
    restarted = Stops(hosts.stops[1].folder)
    RedisStops(RedisState(hosts.redis, "lab")).merge(restarted)
    hosts.poll()
    assert not any(stops.tokens() for stops in (*hosts.stops, restarted))
    assert not hosts.redis.hgetall("chargectl:lab:stops")
