"""What the builders need to know of a testbed. The testbed file's sections fit these as they are."""

from collections.abc import Sequence
from typing import Protocol

from chargectl.model.harvest import Curve
from chargectl.model.radio import Table


class Placed(Protocol):
    @property
    def id(self) -> str: ...
    @property
    def position_m(self) -> Sequence[float] | None: ...


class Aimed(Placed, Protocol):
    beam_deg: float | None
    heading_deg: float | None
    tilt_deg: float


class Charger(Aimed, Protocol):
    eirp_w: float | None
    phase_deg: float
    phase_steps: int
    phase_hot_switch: bool
    board: str | None


class Sensor(Aimed, Protocol):
    efficiency: float
    threshold_uw: float
    curve: str | None
    gain_dbi: float
    consumption_uw: float

    @property
    def capacity_j(self) -> float: ...
    @property
    def floor_j(self) -> float: ...


class Board(Protocol):
    id: str
    max_on: int | None


class ExposurePoint(Placed, Protocol):
    limit_w_m2: float | None
    reflection: float

    @property
    def level(self) -> str: ...


class Limits(Protocol):
    max_on: int | None
    max_on_s: float | None

    @property
    def exposure(self) -> Sequence[ExposurePoint]: ...


class Radio(Protocol):
    range_m: float | None

    @property
    def wavelength(self) -> float: ...


class Control(Protocol):
    @property
    def period_s(self) -> float: ...
    @property
    def charging_s(self) -> float: ...


class Description(Protocol):
    @property
    def chargers(self) -> Sequence[Charger]: ...
    @property
    def sensors(self) -> Sequence[Sensor]: ...
    @property
    def boards(self) -> Sequence[Board]: ...
    @property
    def limits(self) -> Limits: ...
    @property
    def radio(self) -> Radio: ...
    @property
    def control(self) -> Control: ...

    def read_curve(self, name: str) -> Curve: ...
    def read_set_table(self) -> Table: ...
    def require_positions(self, model: str) -> None:
        """Raises an error that says what to do, unless every charger and sensor has a position."""
