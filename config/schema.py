"""The testbed file's keys. docs/testbed.md explains each."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, WrapValidator

from chargectl.config.boards import Board, Wiring, channel_list
from chargectl.config.choices import Goal as Goal
from chargectl.config.choices import ModelName as ModelName
from chargectl.config.errors import InputError
from chargectl.config.off_times import OffHours, OffWhile
from chargectl.config.plugins import normalised
from chargectl.config.relay_identity import Location, RelayFinder, RelayIdentity
from chargectl.config.section import (
    Count,
    Id,
    Lowercase,
    NonNegative,
    Position,
    Positive,
    Section,
    Share,
    url_with,
)
from chargectl.config.switches import Broker
from chargectl.config.table_settings import TableSettings, settings_for
from chargectl.config.tables.account import OnTable
from chargectl.config.telemetry import TelemetrySource
from chargectl.model.numbers import REFLECTION, SPEED_OF_LIGHT

if TYPE_CHECKING:  # `ctl off` needs this file, and must not wait for numpy.
    from chargectl.model.harvest import Curve
    from chargectl.model.outline import Outline
    from chargectl.model.radio import Table

MAX_CHARGERS = 1_000
MAX_SENSORS = 10_000
_OVER_FULL = 1.1  # times full_v
_ROOM_USED = 0.8  # of what lies between full_v and max_v. The rest is for one period's overshoot.
_CLAMPS_FROM_V: dict[str | None, float] = {"p2110b": 1.8}
_CLAMPS_BELOW_V: dict[str | None, float] = {"p2110b": 2.3}  # by its data sheet; it begins at about 1.8 V


def split_address(listen: str) -> tuple[str, int]:
    host, _, port = listen.rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise ValueError('should be "host:port", such as "127.0.0.1:8915", or "off"')
    return host.strip("[]"), int(port)


def _check_listen(listen: str) -> str:
    if listen != "off":
        split_address(listen)
    return listen


def _check_name(name: str) -> str:
    if any(mark in name for mark in "/+#\\") or name.startswith("."):
        raise ValueError("is part of topics and folders, so it should hold no / + # \\ or leading dot")
    return name


def _check_outline(corners: list[list[float]]) -> list[list[float]]:
    from chargectl.model.outline import Outline

    corners = [corner for n, corner in enumerate(corners) if corner != corners[n - 1]]
    is_shaped = 3 <= len(corners) <= 1000 and all(len(c) == 2 and max(map(abs, c)) <= 1e7 for c in corners)
    if not is_shaped or not Outline(corners).is_simple:
        raise ValueError("should go once round the room's corners, as in [[0, 0], [6, 0], [6, 5], [0, 5]]")
    return corners


def _check_wake_periods(value: object, check: Callable[[object], object]) -> object:
    try:
        return check(value)
    except ValidationError:
        raise ValueError('should be "auto", or a whole number of periods from 0') from None


class Control(Section):
    period_s: Positive = 20.0
    goal: Annotated[Goal, Lowercase] = "fill"  # Unless the file states it, see `Testbed.with_no_end`.
    planner: Annotated[str, AfterValidator(normalised)] = "refined"
    plan_budget_s: Positive | None = None
    recharge_below: Share = 0.5
    stale_after_s: Positive | None = None
    wake_periods: Annotated[Count | Literal["auto"] | None, WrapValidator(_check_wake_periods)] = None
    quiet_s: NonNegative = 0.0
    full_margin: Annotated[float, Field(ge=0, le=0.5)] = 0.01
    reading_noise: Annotated[float, Field(gt=0, le=0.5)] = 0.004
    patience_periods: Annotated[int, Field(ge=1, le=10**9)] = 30

    @property
    def full_level(self) -> float:
        """A store is truly full from this share of its capacity. The second margin is for noise."""
        return 1 - 2 * self.full_margin

    @property
    def budget_s(self) -> float:
        return self.plan_budget_s or min(1.0, self.period_s / 4)

    @property
    def charging_s(self) -> float:
        """How much of each period the chargers are on for."""
        return self.period_s - self.quiet_s


class Radio(Section):
    wavelength_m: Positive | None = None
    frequency_mhz: Positive | None = None
    model: Annotated[ModelName, Lowercase] = "learned"
    table: str | None = None
    range_m: Positive | None = None

    @property
    def wavelength(self) -> float:
        return self.wavelength_m or SPEED_OF_LIGHT / ((self.frequency_mhz or 915.0) * 1e6)


class RoomSettings(Section):
    outline_m: Annotated[list[list[float]], AfterValidator(_check_outline)] | None = None


class Antenna(Section):
    beam_deg: Annotated[float, Field(gt=0, le=360)] | None = None
    heading_deg: float | None = None
    tilt_deg: Annotated[float, Field(ge=-90, le=90)] = 0.0


class Transmitter(Antenna):
    preset: Annotated[Literal["tx91501"], Lowercase] | None = None
    eirp_w: Positive | None = None
    phase_deg: float = 0.0
    phase_steps: Annotated[int, Field(ge=1, le=16)] = 1
    phase_hot_switch: bool = False  # its step may change while it transmits


class Charger(Transmitter):
    id: Id
    position_m: Position | None = None
    board: Id | None = None
    channel: Annotated[int, Field(ge=1)] | None = None
    inverted: bool | None = None
    phase_board: Id | None = None
    phase_channels: Annotated[list[int] | None, BeforeValidator(channel_list)] = None  # the lowest bit first

    @property
    def step_board(self) -> str | None:
        return self.phase_board or self.board

    @property
    def step_bits(self) -> int:
        return (self.phase_steps - 1).bit_length()

    @property
    def step_coils(self) -> list[int]:
        return [channel - 1 for channel in self.phase_channels or ()]

    @property
    def coil(self) -> int:
        """Its channel as drivers count, from 0."""
        return (self.channel or 1) - 1


class Harvester(Antenna):
    preset: Annotated[Literal["p2110b"], Lowercase] | None = None
    efficiency: Annotated[float, Field(gt=0, le=1)] = 0.25
    threshold_uw: NonNegative = 60.0
    curve: str | None = None
    gain_dbi: Annotated[float, Field(ge=-100, le=100)] = 0.0
    capacity_mj: Positive | None = None
    capacitance_f: Positive | None = None
    full_v: Positive | None = None
    low_v: Positive | None = None
    max_v: Positive | None = None
    consumption_uw: NonNegative = 0.0

    @property
    def capacity_j(self) -> float:
        return self.capacity_mj / 1e3 if self.capacity_mj else self.energy_at(self.full_v or 0.0)

    @property
    def floor_j(self) -> float:
        """A sensor is down while it holds less than this, or nothing."""
        return self.energy_at(self.low_v or 0.0)

    @property
    def most_j(self) -> float:
        """The most that its store may be charged to. Without a capacitance, no voltage is known."""
        if not self.capacitance_f:
            return math.inf
        usual_j = max(_OVER_FULL**2 * self.capacity_j, self.energy_at(_CLAMPS_BELOW_V.get(self.preset, 0)))
        return self.energy_at(self.max_v) if self.max_v else usual_j

    @property
    def roof_j(self) -> float:
        """How far it is charged ahead of a gap: past full_v, but safely short of max_v and of any clamp."""
        if not self.capacitance_f:
            return self.capacity_j
        roof_j = self.capacity_j + _ROOM_USED * (self.most_j - self.capacity_j)
        return max(min(roof_j, self.energy_at(_CLAMPS_FROM_V.get(self.preset, math.inf))), self.capacity_j)

    def energy_at(self, volts: float) -> float:
        return 0.5 * (self.capacitance_f or 0.0) * volts * volts


class Sensor(Harvester):
    id: Id
    position_m: Position | None = None
    device: Id | None = None
    stale_after_s: Positive | None = None

    @property
    def device_name(self) -> str:
        """What a gateway calls it."""
        return self.device or self.id


class ExposurePoint(Section):
    id: Id
    position_m: Position
    level: Annotated[Literal["fcc", "icnirp"], Lowercase] = "icnirp"
    limit_w_m2: Positive | None = None
    reflection: Annotated[float, Field(ge=1, le=100)] = REFLECTION


class Limits(Section):
    max_on: Count | None = None
    max_on_s: Positive | None = None
    min_dwell_s: NonNegative = 0.0
    max_hold_s: Positive = 3600.0
    exposure: list[ExposurePoint] = Field(default_factory=list)
    off_hours: Annotated[list[OffHours], Field(max_length=200)] = Field(default_factory=list)
    off_while: Annotated[list[OffWhile], Field(max_length=200)] = Field(default_factory=list)

    @property
    def off_times(self) -> list[OffHours | OffWhile]:
        return [*self.off_hours, *self.off_while]


class Mqtt(Broker):
    client_id: Annotated[str, Field(pattern=r"^[!-~]{1,128}$")] | None = None
    telemetry_only: bool = False
    keepalive_s: Annotated[int, Field(ge=3, le=3600)] = 10
    allow_commands: bool = False
    home_assistant: bool = False
    discovery_prefix: Annotated[str, Field(pattern=r"^[\w/-]+$")] = "homeassistant"


class Store(Section):
    # This share of a lease may be used. The rest is for switching off before another daemon can take over.
    USABLE: ClassVar = 0.6

    dir: str | None = None
    keep_days: Positive = 30.0
    redis_url: Annotated[str, AfterValidator(url_with("redis", "rediss", "unix"))] | None = None
    password_file: str | None = None
    password_env: str | None = None
    lease_s: Annotated[float, Field(ge=1, le=600)] = 4.0


class Http(Section):
    listen: Annotated[str, AfterValidator(_check_listen)] = "127.0.0.1:8915"
    token_file: str | None = None
    token_env: str | None = None


class Testbed(Section):
    """A whole file. Once loaded, tables are read in, defaults are inherited and paths are absolute."""

    __test__ = False  # not a pytest class, despite its name

    version: Literal[1] = 1
    name: Annotated[Id, AfterValidator(_check_name)] = "testbed"
    control: Control = Field(default_factory=Control)
    radio: Radio = Field(default_factory=Radio)
    room: RoomSettings = Field(default_factory=RoomSettings)
    transmitter: Transmitter = Field(default_factory=Transmitter)
    harvester: Harvester = Field(default_factory=Harvester)
    limits: Limits = Field(default_factory=Limits)
    mqtt: Mqtt = Field(default_factory=Mqtt)
    telemetry: list[TelemetrySource] = Field(default_factory=list)
    store: Store = Field(default_factory=Store)
    http: Http = Field(default_factory=Http)
    boards: list[Board] = Field(default_factory=list)
    charger_table: TableSettings | None = None
    sensor_table: TableSettings | None = None
    tables: list[TableSettings] = Field(default_factory=list)  # how to read curves, energies and sets
    chargers: list[Charger] = Field(default_factory=list)
    sensors: list[Sensor] = Field(default_factory=list)

    @property
    def charger_ids(self) -> list[str]:
        return [charger.id for charger in self.chargers]

    @property
    def sensor_ids(self) -> list[str]:
        return [sensor.id for sensor in self.sensors]

    @property
    def has_steps(self) -> bool:
        return any(charger.phase_steps > 1 for charger in self.chargers)

    @property
    def is_simulated(self) -> bool:
        """Whether every board is a `sim` board. Only then may simulated readings be grounds for switching."""
        return bool(self.boards) and all(board.driver == "sim" for board in self.boards)

    @property
    def placed(self) -> bool:
        """Whether every charger and sensor has a position."""
        return all(c.position_m for c in self.chargers) and all(s.position_m for s in self.sensors)

    @property
    def outline(self) -> "Outline | None":
        from chargectl.model.outline import Outline

        return Outline(self.room.outline_m) if self.room.outline_m else None

    def stale_after_s(self, sensor: Sensor) -> float:
        by_gateway_s = max((source.stale_after_s or 0 for source in self._sources_of(sensor)), default=0)
        return (
            sensor.stale_after_s or self.control.stale_after_s or max(3 * self.control.period_s, by_gateway_s)
        )

    def wakes(self, sensor: Sensor) -> bool:
        """Whether it is charged blind while it is silent. By default, only one that can go dark is."""
        if self.control.wake_periods is not None:
            return bool(self.control.wake_periods)
        return bool(sensor.low_v) or any(source.unit == "charge" for source in self._sources_of(sensor))

    def _sources_of(self, sensor: Sensor) -> list[TelemetrySource]:
        return [source for source in self.telemetry if source.sensor in (None, sensor.id)]

    def with_no_end(self) -> "Testbed":
        """For a run that goes on. If the sensors consume, its goal is by default to sustain them."""
        if "goal" in self.control.model_fields_set or not any(each.consumption_uw for each in self.sensors):
            return self
        return self.model_copy(update={"control": self.control.model_copy(update={"goal": "sustain"})})

    @property
    def runs_free(self) -> bool:
        """A TX91501 has an oscillator of its own, so its power adds, unless the file gives it a phase."""
        has_phases = self.has_steps or any(charger.phase_deg for charger in self.chargers)
        return not has_phases and len(self.chargers) > 1 and any(c.preset == "tx91501" for c in self.chargers)

    @property
    def first_model(self) -> str:
        """The fixed model that stands for `learned` until something has been learned."""
        if self.radio.model != "learned":
            return self.radio.model
        return "additive" if self.runs_free else "coherent"

    def require_positions(self, model: str) -> None:
        entries: list[Charger | Sensor] = [*self.chargers, *self.sensors]
        if unplaced := [f'"{entry.id}"' for entry in entries if not entry.position_m]:
            raise InputError(
                f'The model "{model}" needs position_m for every charger and sensor, and there is none for '
                f"{', '.join(unplaced[:8])}{', ...' * (len(unplaced) > 8)}. Add them, or use "
                'the model "learned" and let ctl run or ctl calibrate measure the room.'
            )

    def read_curve(self, name: str, on_table: OnTable | None = None) -> "Curve":
        from chargectl.config.tables.curves import read_curve  # most commands read no table

        return read_curve(name, self.tables, self.radio.wavelength, on_table)

    def read_set_table(self, on_table: OnTable | None = None) -> "Table":
        from chargectl.config.tables.sets import read_set_table

        if not self.radio.table:
            raise InputError(
                'The model "table" needs a file. Set [radio] table; ctl calibrate can write one.'
            )
        settings = settings_for(Path(self.radio.table), self.tables)
        return read_set_table(settings, self.charger_ids, self.sensor_ids, self.control.charging_s, on_table)

    def wirings(self) -> list[Wiring]:
        marked = [(c.board, c.channel or 0, c.inverted) for c in self.chargers if c.inverted is not None]
        wirings = [
            Wiring.of(
                board,
                {channel: flag for on, channel, flag in marked if on == board.id},
                wired={charger.channel or 1 for charger in self.chargers if charger.board == board.id},
            )
            for board in self.boards
        ]
        return list(map(self._with_steps, wirings))

    def relays(self) -> list[RelayIdentity | None]:
        """Each charger's relay. A `sim` board has no address of its own, so its place in the file serves."""
        boards = {
            board.id: board.model_copy(update={"port": f"sim://{number}"}) if board.driver == "sim" else board
            for number, board in enumerate(self.boards)
        }
        return [boards[c.board].relay(c.coil) if c.board else None for c in self.chargers]

    def find(self, relays: Mapping[str, RelayIdentity | None]) -> list[int]:
        """The chargers that are on one of these relays now, or have the id that its charger had."""
        finder = RelayFinder(self.relays())
        on_them = {finder.find(relay) for relay in relays.values() if relay}
        return [n for n, charger in enumerate(self.chargers) if n in on_them or charger.id in relays]

    def locations(self) -> list[Location]:
        return [board.location for board in self.boards if board.driver != "sim"]

    def steps_on(self, board: str) -> list[Charger]:
        """The chargers whose phase step that board switches."""
        return [c for c in self.chargers if c.phase_steps > 1 and c.step_board == board]

    def _with_steps(self, wiring: Wiring) -> Wiring:
        chargers, sends = self.steps_on(wiring.board.id), wiring.board.sends_steps
        return replace(
            wiring,
            step_relays=frozenset(coil for charger in chargers for coil in charger.step_coils),
            steps_for_others=any(c.step_coils and c.board != wiring.board.id for c in chargers),
            sent_steps={c.coil: c.phase_steps for c in chargers if sends and not c.phase_channels},
        )
