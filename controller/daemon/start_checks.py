"""A command that somebody starts and watches transmits now or never. Only `ctl run` may wait its turn."""

from typing import TYPE_CHECKING

from chargectl.controller.shutoff.stops import Stops

if TYPE_CHECKING:
    from chargectl.controller.daemon.redis_lease import Lease


def why_not_now(stops: Stops, lease: "Lease | None" = None) -> str | None:
    """What would make it wait, or keep `ctl stop` from reaching it. A `lease` must have been started."""
    if stops.tokens():
        return "A stop is in force. Release it first with: ctl resume"
    if error := stops.why_unwritable():
        return (
            f"ctl stop could not end this, since {stops.folder} cannot be written ({error.strerror}). "
            "Check its disk and its permissions."
        )
    if lease and not lease.is_held:
        if lease.error:
            return f"Without the lease, nothing is switched on. {lease.error}. Check [store] redis_url."
        return "Another daemon holds the lease in Redis, or did a moment ago. End it, and try again."
    return None
