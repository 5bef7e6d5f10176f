import os

from chargectl.controller.cli.halting import Halt
from chargectl.controller.cli.options import DEFAULT_CONFIG, Config, Json
from chargectl.controller.cli.remote import locked_ports
from chargectl.controller.storage.locator import StateLocator
from chargectl.controller.storage.lock import is_claimed


def command(config: Config = DEFAULT_CONFIG, as_json: Json = False) -> None:
    """Switch every board off directly.

    It needs no daemon, broker or Redis, and works with a broken testbed file if a daemon has run on it.
    A running daemon would switch chargers on again, so beside one this is a stop.

    \b
    Example:
      ctl off -c testbed.toml
    """
    found, halt, lines = StateLocator.of(config), Halt(), []
    if "SERVICE_RESULT" in os.environ:  # after systemd's own daemon has ended; a standby is to go on
        halt.switch_off(found)
    elif is_claimed(found.folder) or (found.redis_url and locked_ports(found)):
        halt.stop(found, "off")
        lines = ["A daemon is running and would switch chargers on again, so it is stopped until: ctl resume"]
    else:
        halt.switch_off(found)
        halt.doubt_if_locked(found)
    halt.finish(as_json, lines)
