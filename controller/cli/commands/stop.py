from chargectl.controller.cli.client import who
from chargectl.controller.cli.off_summary import conclude
from chargectl.controller.cli.options import DEFAULT_CONFIG, Config, Json
from chargectl.controller.shutoff.emergency_stop import EmergencyStop
from chargectl.controller.shutoff.state_locator import StateLocator


def command(config: Config = DEFAULT_CONFIG, as_json: Json = False) -> None:
    """Emergency stop: everything off, until ctl resume.

    It lasts through restarts, and needs no daemon, broker or Redis.

    \b
    Example:
      ctl stop -c testbed.toml
    """
    stop = EmergencyStop(StateLocator.of(config))
    stop.stop(who("stop"))
    conclude(
        stop, as_json, ["Stopped. Nothing is switched on again until: ctl resume"] if stop.stopped else []
    )
