"""A whole pretend bench in real time: emulated boards switch a room, whose sensors report."""

import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Self

import numpy as np

from chargectl.config.boards import Board
from chargectl.config.schema import Testbed
from chargectl.drivers.relays.registry import bus_of
from chargectl.model.arrays import Floats
from chargectl.model.radio import PowerModel
from chargectl.sim.emulators.emulator import EmulatedBoard
from chargectl.sim.emulators.registry import make_emulator
from chargectl.sim.room import Room
from chargectl.sim.sensors import Sensors
from chargectl.sim.wire import Carrier, Wire
from chargectl.sim.world import World

_TICK_S = 0.005
_REPORTS_A_PERIOD = 4
_POWER_EVERY_S = 1.0  # besides at each switching, for a listener that joins late

Power = dict[str, float | None]


class Bench:
    def __init__(
        self,
        testbed: Testbed,
        world: World | None,
        seed: int,
        paths: Mapping[str, Path],
        stand_ins: Sequence[Carrier[EmulatedBoard]] = (),
    ) -> None:
        """`paths` has the port of each serial board to emulate. With no world there are no sensors."""
        self.report: Callable[[int, float], None] = lambda sensor, joules: None
        self.tell_power: Callable[[list[Power]], None] | None = None
        self.muted = np.zeros(len(testbed.sensors), bool)
        self._dead, self._power_due = np.zeros(len(testbed.chargers), bool), 0.0
        serial = {board.id: make_emulator(board) for board in testbed.boards if board.id in paths}
        self.wires: list[Carrier[EmulatedBoard]] = [
            Wire([serial[board] for board in paths if paths[board] == path], path)
            for path in dict.fromkeys(paths.values())
        ]
        self.wires += stand_ins
        self.boards = {emulated.board.id: emulated for wire in self.wires for emulated in wire.boards}
        for wire in self.wires:
            wire.on_change = self._switch
        self._testbed, self._inverted = (
            testbed,
            {wiring.board.id: wiring.inverted for wiring in testbed.wirings()},
        )
        rng = np.random.default_rng([seed, 1])
        self.room = world and Room(testbed, world, rng, time.monotonic())
        every_s = min(testbed.control.period_s / _REPORTS_A_PERIOD, 1.0)
        self._sensors = world and self.room and Sensors(self.room, world.imperfections, every_s, rng)
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="bench", daemon=True)

    def __enter__(self) -> Self:
        for wire in self.wires:
            wire.plug()
        self._switch()
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._closing.set()
        self._thread.join()
        for wire in self.wires:
            wire.unplug()

    def powered(self) -> list[bool]:
        """Which chargers have power."""
        places = [(charger.board or "", (charger.channel or 0) - 1) for charger in self._testbed.chargers]
        return [b in self.boards and self.boards[b].coils[c] != self._inverted[b][c] for b, c in places]

    def levels(self) -> Floats:
        return self.room.levels if self.room else np.zeros(0)

    def present_levels(self) -> Floats:
        with self._lock:
            self._catch_up()
            if not self.room:
                return np.zeros(0)
            self.room.advance(time.monotonic())
            return self.room.energy / self.room.capacity

    def power(self) -> list[Power]:
        """What reaches each sensor. A table of sets knows only what is harvested."""
        if not self.room:
            return []
        model, on = self.room.model, self.room.on[None]
        harvest_mw = 1e3 * model.energy(on)[0] / self._testbed.control.charging_s
        rf_mw = (
            (1e3 * model.power(on)[0]).tolist() if isinstance(model, PowerModel) else [None] * model.sensors
        )
        return [
            {"rf_mw": rf, "rf_dbm": round(10 * math.log10(rf), 2) if rf else None, "harvest_mw": harvest}
            for rf, harvest in zip(rf_mw, harvest_mw.tolist(), strict=True)
        ]

    def set_dead(self, charger: int, dead: bool) -> None:
        self._dead[charger] = dead
        self._switch()

    def _switch(self) -> None:
        if self.room:
            with self._lock:
                self._catch_up()
                self.room.switch(time.monotonic(), np.array(self.powered()) & ~self._dead)
                self._power_due = 0.0

    def _catch_up(self) -> None:
        for sensor, joules, _ in self._sensors.run_until(time.monotonic()) if self._sensors else ():
            if not self.muted[sensor]:
                self.report(sensor, joules)

    def _run(self) -> None:
        while not self._closing.wait(_TICK_S):
            with self._lock:
                self._catch_up()
                if self.tell_power and time.monotonic() >= self._power_due:
                    self._power_due = time.monotonic() + _POWER_EVERY_S
                    self.tell_power(self.power())


def with_wiring(testbed: Testbed) -> Testbed:
    """Chargers that are wired to nothing get channels on an added Modbus board."""
    loose = [charger.id for charger in testbed.chargers if charger.board is None]
    if not loose:
        return testbed
    name = "rack" + "+" * max((len(board.id) for board in testbed.boards), default=0)
    board = Board(id=name, driver="modbus", channels=8 * -(-len(loose) // 8), mask_order="low-first")
    chargers = [
        c if c.board else c.model_copy(update={"board": name, "channel": loose.index(c.id) + 1})
        for c in testbed.chargers
    ]
    return testbed.model_copy(update={"boards": [*testbed.boards, board], "chargers": chargers})


def ports_in(folder: Path, boards: list[Board]) -> dict[str, Path]:
    """A new port for each bus."""
    buses = list(dict.fromkeys(map(bus_of, boards)))
    return {board.id: folder / f"port{buses.index(bus_of(board)) + 1}" for board in boards}


def on_ports(testbed: Testbed, paths: Mapping[str, Path]) -> Testbed:
    """The testbed with those boards moved to their ptys, which take no parity."""
    boards = [
        board.model_copy(update={"port": str(paths[board.id]), "parity": "none"})
        if board.id in paths
        else board
        for board in testbed.boards
    ]
    return testbed.model_copy(update={"boards": boards})
