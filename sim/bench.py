"""A whole pretend bench in real time: emulated boards switch a room, whose sensors report."""

import math
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Self

import numpy as np

from chargectl.config import phase_steps
from chargectl.config.boards import Board
from chargectl.config.schema import Charger, Testbed
from chargectl.drivers.relays.registry import bus_of
from chargectl.model.arrays import Floats
from chargectl.model.radio import PowerModel
from chargectl.sim.emulators.emulator import EmulatedBoard
from chargectl.sim.emulators.registry import make_emulator
from chargectl.sim.room import Room
from chargectl.sim.sensors import Sensors
from chargectl.sim.wire import Carrier, Wire
from chargectl.sim.world import World, make_world

_TICK_S = 0.005
_REPORTS_A_PERIOD = 4
_POWER_EVERY_S = 1.0  # Power is published at each switching, and this often for a listener that joins late.
_STEPS_A_BOARD = 400  # A charger's step takes up to four relays, and one Modbus frame must hold them all.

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
        self._testbed = testbed
        self._inverted = {wiring.board.id: wiring.inverted for wiring in testbed.wirings()}
        rng = np.random.default_rng([seed, 1])
        self.room = world and Room(testbed, world, rng, time.monotonic())
        self._seed, self._every_s = seed, min(testbed.control.period_s / _REPORTS_A_PERIOD, 1.0)
        self._sensors = world and self.room and Sensors(self.room, world.imperfections, self._every_s, rng)
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="bench", daemon=True)

    def take_sensors(self, testbed: Testbed, world: World, rewire: Callable[[], None]) -> None:
        """Those of an edited file. The old keep their energy. `rewire` renews `report` and the like."""
        with self._lock:
            self._catch_up()
            held_j = dict(zip(self._testbed.sensor_ids, self.room.energy, strict=True)) if self.room else {}
            self._testbed, rng = testbed, np.random.default_rng([self._seed, 1])
            self.room = Room(testbed, world, rng, time.monotonic())
            self.room.start_with(np.array([held_j.get(name, 0.0) for name in testbed.sensor_ids]))
            self._sensors = Sensors(self.room, world.imperfections, self._every_s, rng)
            rewire()
        self._switch()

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
        return [self._is_closed(charger.board or "", charger.coil) for charger in self._testbed.chargers]

    def steps(self) -> list[int]:
        """Each charger's true phase step."""
        return list(map(self._step, self._testbed.chargers))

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
        model, on = self.room.model, self.room.drive[None]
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

    def _is_closed(self, board: str, coil: int) -> bool:
        return board in self.boards and self.boards[board].coils[coil] != self._inverted[board][coil]

    def _step(self, charger: Charger) -> int:
        board = charger.step_board or ""
        if charger.step_coils or board not in self.boards:
            return sum(self._is_closed(board, coil) << bit for bit, coil in enumerate(charger.step_coils))
        return self.boards[board].step(charger.coil, charger.phase_steps)

    def _switch(self) -> None:
        if self.room:
            with self._lock:
                self._catch_up()
                self.room.switch(
                    time.monotonic(), np.array(self.powered()) & ~self._dead, np.array(self.steps())
                )
                self._power_due = 0.0

    def _catch_up(self) -> None:
        for sensor, joules, _ in self._sensors.run_until(time.monotonic()) if self._sensors else []:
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
    """Chargers and phase steps that are wired to nothing get channels on added Modbus boards."""
    chargers, boards = list(testbed.chargers), list(testbed.boards)
    suffix = "+" * max((len(board.id) for board in boards), default=0)

    def add_board(name: str, used: int) -> None:
        if used:
            boards.append(Board(id=name, driver="modbus", channels=8 * -(-used // 8), mask_order="low-first"))

    loose = [number for number, charger in enumerate(chargers) if charger.board is None]
    for channel, number in enumerate(loose, 1):
        chargers[number] = chargers[number].model_copy(update={"board": f"rack{suffix}", "channel": channel})
    add_board(f"rack{suffix}", len(loose))
    for part, numbers in enumerate(_in_parts(phase_steps.unwired(testbed)), 1):
        name, used = f"steps{part}", 0
        name += suffix * any(board.id == name for board in boards)
        for number in numbers:
            channels = list(range(used + 1, used + 1 + chargers[number].step_bits))
            chargers[number] = chargers[number].model_copy(
                update={"phase_board": name, "phase_channels": channels}
            )
            used = channels[-1]
        add_board(name, used)
    return (
        testbed.model_copy(update={"boards": boards, "chargers": chargers})
        if boards != testbed.boards
        else testbed
    )


def _in_parts(numbers: list[int]) -> list[list[int]]:
    return [numbers[start : start + _STEPS_A_BOARD] for start in range(0, len(numbers), _STEPS_A_BOARD)]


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


@contextmanager
def emulating_sim_boards(testbed: Testbed, report: Callable[[int, float], None]) -> Iterator[Testbed]:
    """Gives the testbed with its `sim` boards on emulators. With no other boards, its sensors `report`."""
    with tempfile.TemporaryDirectory(prefix="chargectl-") as folder:
        paths = ports_in(Path(folder), [board for board in testbed.boards if board.driver == "sim"])
        bench = Bench(testbed, make_world(testbed, "auto", 0) if testbed.is_simulated else None, 0, paths)
        bench.report = report
        with bench:
            yield on_ports(testbed, paths)
