from chargectl.controller.cli import options
from chargectl.controller.cli.client import who
from chargectl.controller.cli.off_summary import report_off
from chargectl.controller.shutoff.emergency_stop import EmergencyStop


def command(config: options.Config = options.DEFAULT_CONFIG, as_json: options.Json = False) -> None:
    """Emergency stop: everything off, until ctl resume.

    Any user of this host may give it. It lasts through restarts, and needs no daemon and no Redis.

    \b
    Example:
      ctl stop -c testbed.toml
    """
    stop = EmergencyStop(config)
    stop.stop(who("stop"))
    lines = ["Stopped. Nothing is switched on again until: ctl resume"] if stop.stopped else []
    report_off(stop, as_json, lines)
