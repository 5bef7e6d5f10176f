import fakeredis
import pytest

from chargectl.controller.daemon.redis_lease import Lease
from chargectl.controller.shutoff.inhibits import Inhibits
from chargectl.controller.shutoff.redis_inhibits import RedisInhibits
from chargectl.controller.storage.blobs import pack_json
from chargectl.controller.storage.record_reader import STORAGE_ERRORS, RecordReader
from chargectl.controller.storage.record_writer import RecordWriter
from chargectl.controller.storage.redis_state import RedisState


def inhibits_in(folder):
    return Inhibits([folder / "inhibits"], "testbed.toml", list)


def give(inhibits, by, kind="stop", **fields):
    inhibits.add(inhibits.new(kind, by, **fields))
    inhibits.save()


class Hosts:
    def __init__(self, folder):
        self.server, self.now = fakeredis.FakeServer(), 0.0
        self.redis = fakeredis.FakeRedis(server=self.server)
        self.stops = [inhibits_in(folder / name) for name in "ab"]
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
    give(first, "first")
    hosts.poll()
    assert [stop.by for stop in second.stops()] == ["first"]
    give(first, "unseen")
    second.end(second.stops())
    hosts.poll((1, 0, 1))
    assert [stop.by for stop in first.stops()] == [stop.by for stop in second.stops()] == ["unseen"]


def test_a_stop_that_cannot_be_stored_still_holds(tmp_path):
    (tmp_path / "file").touch()
    give(inhibits := inhibits_in(tmp_path / "file/state"), "me")
    assert "me" in [stop.by for stop in inhibits.stops()] and inhibits.unsaved


def test_the_stops_and_hold_offs_that_release_0_3_left_in_redis_are_taken_over_once(hosts):
    hosts.redis.hset(
        "chargectl:lab:stops", mapping={"1797743093-a": "kept at noon", "1797743087-b": "over at 9"}
    )
    hosts.redis.sadd("chargectl:lab:released", "1797743087-b")
    restraints = {"boot": "another", "at": 5.0, "held_off_s": {"c1": 600.0}}
    hosts.redis.set("chargectl:lab:restraints", pack_json(restraints))
    hosts.poll((0, 1, 0))
    first, second = hosts.stops
    assert sorted((each.kind, each.by) for each in second.read()) == [
        ("hold", "an operator"),
        ("stop", "kept"),
    ]
    first.end(first.read())
    hosts.poll()
    RedisInhibits(RedisState(hosts.redis, "lab"), third := inhibits_in(first.folder.parent / "c")).merge()
    assert not second.read() and not third.read()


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


def test_an_old_snapshot_of_redis_neither_brings_a_stop_back_nor_loses_a_hold_off(hosts):
    first, second = hosts.stops
    give(first, "me")
    hosts.poll()
    snapshot = hosts.redis.hgetall("chargectl:lab:inhibits")
    first.end(first.stops())
    give(first, "me", "hold", ends_at=1e12)
    hosts.poll((0, 1, 0, 1))
    second.save()
    hosts.redis.flushall()
    hosts.redis.hset("chargectl:lab:inhibits", mapping=snapshot)
    RedisInhibits(RedisState(hosts.redis, "lab"), restarted := inhibits_in(second.folder)).merge()
    hosts.poll()
    assert [[each.kind for each in inhibits.read()] for inhibits in (first, second, restarted)] == [
        ["hold"]
    ] * 3
    assert hosts.redis.hlen("chargectl:lab:inhibits") == 1
