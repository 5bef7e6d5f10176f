"""The parts of a daemon that a reload leaves in place, and the settings that therefore need a restart."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from chargectl.config.schema import Testbed
from chargectl.controller.shutoff.stops import Stops
from chargectl.drivers.clock import Clock, now
from chargectl.drivers.notify import Notifier

if TYPE_CHECKING:
    from chargectl.controller.daemon.redis_lease import Lease
    from chargectl.controller.storage.redis_state import RedisState

_REDIS_KEYS = ("redis_url", "password_file", "password_env", "lease_s")


class Lasting:
    """The stops, and the lease, which a standby would take if it were handed back."""

    def __init__(self, testbed: Testbed, folder: Path, *, dry_run: bool = False, clock: Clock = now) -> None:
        self.stops, self.notifier, store = Stops(folder), Notifier(), testbed.store
        self.shared: RedisState | None = None
        self.lease: Lease | None = None
        if store.redis_url and not dry_run:
            from chargectl.controller.daemon import redis_lease
            from chargectl.controller.storage import redis_state

            self.shared = redis_state.RedisState.at(
                store.redis_url, testbed.name, store.password_file, store.password_env
            )
            self.lease = redis_lease.Lease(self.shared, self.stops, store.lease_s, clock)


def needs_a_restart(old: Testbed, new: Testbed, *, old_folder: Path, new_folder: Path) -> Iterator[str]:
    """The changes that would part a daemon from its stops, its limits and what it has learned."""
    cure = "A reload cannot do that. Undo it, or restart the daemon"
    if old_folder.resolve() != new_folder.resolve():
        yield (
            f"The state folder would move from {old_folder} to {new_folder}. {cure}, "
            "and move the folder meanwhile to keep what it holds."
        )
    if old.store.redis_url or new.store.redis_url:
        keys = [f"[store] {key}" for key in _REDIS_KEYS if getattr(old.store, key) != getattr(new.store, key)]
        if keys := keys + ["name"] * (old.name != new.name):
            yield f"The lease in Redis would change, by {', '.join(keys)}. {cure} and every standby."
