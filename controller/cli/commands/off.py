import os

from chargectl.controller.cli import options
from chargectl.controller.cli.client import who
from chargectl.controller.cli.off_summary import report_off
from chargectl.controller.shutoff.emergency_stop import EmergencyStop


def command(config: options.Config = options.DEFAULT_CONFIG, as_json: options.Json = False) -> None:
    """Switch every board off directly.

    It needs no daemon and no Redis, and works with a broken testbed file if a daemon has run on it.
    A running daemon would switch chargers on again, so beside one this is a stop.

    \b
    Example:
      ctl off -c testbed.toml
    """
    stop, lines = EmergencyStop(config), []
    # The service runs this after its own daemon has ended, and a standby must then go on.
    if "SERVICE_RESULT" in os.environ:
        stop.switch_off()
    elif stop.daemon_would_undo_an_off():
        stop.stop(who("off"))
        lines = ["A daemon is running and would switch chargers on again, so it is stopped until: ctl resume"]
    else:
        stop.switch_off()
        stop.doubt_if_locked()
    report_off(stop, as_json, lines)
