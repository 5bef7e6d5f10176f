from chargectl.controller.bench.halt import Halt
from chargectl.controller.cli.halting import conclude
from chargectl.controller.cli.options import DEFAULT_CONFIG, Config, Json
from chargectl.controller.cli.remote import who
from chargectl.controller.storage.locator import StateLocator


def command(config: Config = DEFAULT_CONFIG, as_json: Json = False) -> None:
    """Emergency stop: everything off, until ctl resume.

    It lasts through restarts, and needs no daemon, broker or Redis.

    \b
    Example:
      ctl stop -c testbed.toml
    """
    halt = Halt(StateLocator.of(config))
    halt.stop(who("stop"))
    conclude(
        halt, as_json, ["Stopped. Nothing is switched on again until: ctl resume"] if halt.stopped else []
    )
