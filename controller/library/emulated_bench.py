"""A real daemon on emulated hardware, for a user's tests. It shares nothing with a real bench."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Literal, Self, TypeVar, get_args
from urllib.parse import urlsplit

from chargectl.config.errors import InputError, suggest
from chargectl.config.schema import Http, Testbed
from chargectl.controller.library.load import load
from chargectl.drivers.control import NoAnswer, file_keys, find
from chargectl.drivers.telemetry.sources import energy_topic
from chargectl.sim.broker import embedded_broker
from chargectl.sim.serving import as_toml, served
from chargectl.sim.world import make_world, settings_of

Result = TypeVar("Result")
FaultName = Literal["unplugged", "silent", "garbled", "stuck", "dead", "mute", "outage"]

_CTL = (sys.executable, "-P", "-c", "from chargectl.controller.cli.main import main; main()")
# These variables would point the daemon at a real systemd service.
_NOT_INHERITED = ("STATE_DIRECTORY", "NOTIFY_SOCKET")
_PATIENCE_S = 60.0
_POLL_S = 0.02


class EmulatedBench:
    """Use it in a `with` block, or through the fixture `chargectl_bench`."""

    testbed: Testbed  # the testbed as the daemon has it, pointing at the emulators
    config: Path  # the file of that testbed
    broker: str  # the broker's URL

    def __init__(
        self,
        testbed: Testbed | str | os.PathLike[str] = "testbed.toml",
        *,
        world: str | os.PathLike[str] = "auto",
        imperfections: Mapping[str, Any] | None = None,
        seed: int = 0,
        external: Sequence[str] = (),
        options: Sequence[str] = (),
    ) -> None:
        """`external` sensors are left to the test or the firmware. `options` are for `ctl run`."""
        given = testbed if isinstance(testbed, Testbed) else load(testbed)
        self._given = given.model_copy(update={"http": Http(listen="off")})
        self._world = make_world(given, os.fspath(world), seed, settings_of(imperfections or {}))
        self._seed, self._options = seed, options
        self._external = [external] if isinstance(external, str) else external
        self._stack, self._broker = ExitStack(), ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            temporary = stack.enter_context(tempfile.TemporaryDirectory(prefix="chargectl-"))
            folder = self._folder = Path(temporary)
            self.broker = stack.enter_context(self._broker).enter_context(embedded_broker())
            serving = served(
                self._given, self._world, self._seed, folder, self.broker, external=self._external, apart=True
            )
            self._served = stack.enter_context(serving)
            self._bench, self.testbed = self._served.bench, self._served.testbed
            self.config = folder / "testbed.toml"
            self.config.write_text(as_toml(self.testbed), encoding="utf-8")
            with (folder / "daemon.log").open("w") as log:
                self.daemon = subprocess.Popen(
                    [*_CTL, "run", *self._options],
                    env=self.environment,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                )
            stack.callback(self._end_daemon)
            self.wait_until(self._is_ready, _PATIENCE_S)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    @property
    def environment(self) -> dict[str, str]:
        """The environment for a program of your own on this bench: CHARGECTL_CONFIG and CHARGECTL_BROKER."""
        inherited = {name: value for name, value in os.environ.items() if name not in _NOT_INHERITED}
        return inherited | {
            "CHARGECTL_CONFIG": str(self.config),
            "CHARGECTL_BROKER": self.broker,
            "XDG_STATE_HOME": str(self._folder),
        }

    @property
    def log(self) -> str:
        return (self._folder / "daemon.log").read_text(errors="replace")

    def relays(self) -> dict[str, bool]:
        """Whether each charger truly has power, whatever the daemon believes."""
        return dict(zip(self.testbed.charger_ids, self._bench.powered(), strict=True))

    def phase_steps(self) -> dict[str, int]:
        """Each charger's true phase step."""
        return dict(zip(self.testbed.charger_ids, self._bench.steps(), strict=True))

    def levels(self) -> dict[str, float]:
        """What each simulated sensor truly holds now, as a share of its capacity."""
        return dict(zip(self.testbed.sensor_ids, self._bench.present_levels().tolist(), strict=True))

    def power(self) -> dict[str, dict[str, float | None]]:
        """What reaches each sensor now, as it is published: `rf_mw`, `rf_dbm` and `harvest_mw`."""
        return dict(zip(self.testbed.sensor_ids, self._bench.power(), strict=True))

    def status(self) -> dict[str, Any]:
        """The daemon's own view, as `ctl status --json` has it."""
        for daemon in find(file_keys(self.config)):
            if status := daemon.ask({"command": "status"}):
                return status
        raise AssertionError(f"The daemon is not running. Its log:\n{self.log}")

    def report(self, sensor: str, **payload: Any) -> None:
        """Publish one reading as a node would, as in `report("s1", energy_mj=1.5)`."""
        _number(sensor, self.testbed.sensor_ids, "sensor")
        self._served.connection.publish(energy_topic(self.testbed, sensor), json.dumps(payload))

    def ctl(self, *arguments: str) -> "subprocess.CompletedProcess[str]":
        """Run a command on this bench, as in `ctl("hold", "c1", "on", "--for", "5s")`."""
        command = [*_CTL, *map(str, arguments)]
        return subprocess.run(
            command, env=self.environment, input="", text=True, capture_output=True, timeout=_PATIENCE_S
        )

    def wait_until(self, condition: Callable[[], Result], timeout_s: float = 30.0) -> Result:
        """Returns the condition's first true value, or raises AssertionError with the daemon's log."""
        __tracebackhide__ = True
        end = time.monotonic() + timeout_s
        while not (result := condition()):
            if time.monotonic() > end:
                raise AssertionError(
                    f"It did not happen within {timeout_s:g} s. The daemon's log:\n{self.log}"
                )
            time.sleep(_POLL_S)
        return result

    def inject(self, fault: FaultName, where: str = "") -> None:
        """A board is `unplugged`, `silent` or `garbled`; a charger is `stuck` as it is, or `dead`;
        a sensor is `mute`; the broker, which needs no id, has an `outage`.
        """
        self._set(fault, where, present=True)

    def repair(self, fault: FaultName, where: str = "") -> None:
        self._set(fault, where, present=False)

    def _set(self, fault: str, where: str, *, present: bool) -> None:
        testbed, bench = self.testbed, self._bench
        match fault:
            case "unplugged" | "silent" | "garbled":
                _number(where, list(bench.boards), "board")
                wire = next(wire for wire in bench.wires if bench.boards[where] in wire.boards)
                if fault != "unplugged":
                    setattr(wire, fault, present)
                elif wire.plugged == present:
                    wire.unplug() if present else wire.plug()
            case "stuck":
                charger = testbed.chargers[_number(where, testbed.charger_ids, "charger")]
                stuck = bench.boards[charger.board or ""].stuck
                stuck.add(charger.coil) if present else stuck.discard(charger.coil)
            case "dead":
                bench.set_dead(_number(where, testbed.charger_ids, "charger"), present)
            case "mute":
                bench.muted[_number(where, testbed.sensor_ids, "sensor")] = present or where in self._external
            case "outage":
                self._broker.close()
                if not present:
                    self._broker.enter_context(embedded_broker(urlsplit(self.broker).port or 0))
            case _:
                raise InputError(f'There is no fault "{fault}". {suggest(fault, get_args(FaultName))}')

    def _is_ready(self) -> bool:
        if self.daemon.poll():
            raise InputError(f"The daemon ended with the code {self.daemon.returncode}:\n{self.log}")
        with suppress(NoAnswer, AssertionError):
            return bool(self.status()["broker"]["connected"])
        return self.daemon.returncode == 0  # a short script may be over already

    def _end_daemon(self) -> None:
        self.daemon.terminate()
        try:
            self.daemon.wait(_PATIENCE_S)
        except subprocess.TimeoutExpired:  # the test may have frozen it
            self.daemon.kill()
            self.daemon.wait()


def _number(name: str, ids: list[str], kind: str) -> int:
    if name not in ids:
        raise InputError(f'There is no {kind} "{name}". {suggest(name, ids)}')
    return ids.index(name)
