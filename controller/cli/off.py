import os

from chargectl.controller.bench.halt import Halt
from chargectl.controller.cli.halting import conclude
from chargectl.controller.cli.options import DEFAULT_CONFIG, Config, Json
from chargectl.controller.cli.remote import who
from chargectl.controller.storage.locator import StateLocator


def command(config: Config = DEFAULT_CONFIG, as_json: Json = False) -> None:
    """Switch every board off directly.

    It needs no daemon, broker or Redis, and works with a broken testbed file if a daemon has run on it.
    A running daemon would switch chargers on again, so beside one this is a stop.

    \b
    Example:
      ctl off -c testbed.toml
    """
    halt, lines = Halt(StateLocator.of(config)), []
    if "SERVICE_RESULT" in os.environ:  # after systemd's own daemon has ended; a standby is to go on
        halt.switch_off()
    elif halt.daemon_would_undo_an_off():
        halt.stop(who("off"))
        lines = ["A daemon is running and would switch chargers on again, so it is stopped until: ctl resume"]
    else:
        halt.switch_off()
        halt.doubt_if_locked()
    conclude(halt, as_json, lines)
