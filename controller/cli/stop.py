from chargectl.controller.cli.halting import Halt
from chargectl.controller.cli.options import DEFAULT_CONFIG, Config, Json
from chargectl.controller.storage.locator import StateLocator


def command(config: Config = DEFAULT_CONFIG, as_json: Json = False) -> None:
    """Emergency stop: everything off, until ctl resume.

    It lasts through restarts, and needs no daemon, broker or Redis.

    \b
    Example:
      ctl stop -c testbed.toml
    """
    halt = Halt()
    halt.stop(StateLocator.of(config), "stop")
    halt.finish(as_json, ["Stopped. Nothing is switched on again until: ctl resume"] * halt.stopped)
