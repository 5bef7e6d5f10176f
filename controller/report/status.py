"""The status: what `ctl status`, the dashboard, the API and the record all show. It is JSON as it stands."""

from typing import Literal, NotRequired, TypedDict

Mode = Literal["charging", "waking", "held", "quiet", "idle", "stopped", "standby"]
Condition = Literal[
    "unheard", "silent", "given up", "unreachable", "down",
    "charging", "draining", "waiting", "enough", "full",
]  # fmt: skip


class ChargerStatus(TypedDict):
    id: str
    board: str | None
    commanded: Literal["on", "off"]
    confirmed: Literal["on", "off", "unknown"]
    reason: str
    held: Literal["on", "off"] | None  # by an operator
    phase_step: NotRequired[int]  # as commanded, for a charger that has steps
    confirmed_phase_step: NotRequired[int | None]
    switchings: int  # in all runs
    radiated_j: float


class HowHeard(TypedDict, total=False):
    """What only a sensor's messages show."""

    problem: str  # why its last message was not used
    converted_with_f: float  # it reports volts, which this capacitance turns into energy


class SensorStatus(HowHeard):
    id: str
    state: Literal["asking", "full", "unreachable", "unknown"]  # "full" lasts until it asks again
    condition: Condition  # the word for people
    need: int  # its rank, from 1 for the neediest
    telemetry: Literal["never", "fresh", "stale"]
    energy_mj: float | None  # estimated; the last reading once that is stale
    reading_mj: float | None
    voltage_v: float | None  # at that reading, if it has a capacitance_f
    capacity_mj: float
    asks_below_mj: float
    gain_mj: float  # in one period, under the present set
    age_s: float | None
    floor_mj: float
    consumption_uw: float
    harvest_uw: float | None  # the recent mean, by the model
    down: bool
    gone_dark: NotRequired[Literal[True]]  # it is down by its silence and its consumption, not by a reading
    down_in_s: float | None  # if it got nothing more
    note: NotRequired[str]  # why it is unreachable
    held_back: NotRequired[str]  # the stop, standby, hold, failed board or limit that keeps it short


class BoardStatus(TypedDict):
    id: str
    driver: str
    state: Literal["ok", "unconfirmed", "degraded", "closed"]
    fault: str | None


class BrokerStatus(TypedDict):
    address: str | None
    connected: bool


class FaultStatus(TypedDict):
    kind: str
    id: str
    text: str
    since: float


class InhibitStatus(TypedDict):
    id: str
    kind: str
    chargers: list[str]
    by: str
    since: float
    until: float | None  # None if only a person's word ends it


class WakingStatus(TypedDict):
    sensors: list[str]  # the silent ones
    until: float | None  # the latest end of the present burst, in Unix seconds; None between bursts
    next: float | None  # the earliest start of the next burst; None during one


class Surroundings(TypedDict):
    """What only the daemon knows. Times are Unix seconds."""

    time: float
    started: float  # when this period began
    launched: float  # when the daemon started
    run_s: float  # from then to `time`, by a clock that is never stepped
    pid: int
    label: str | None  # the name that the operator gave this run
    standby: bool
    stops: list[str]
    inhibits: list[InhibitStatus]
    boards: list[BoardStatus]
    broker: BrokerStatus
    faults: list[FaultStatus]
    fault_lines: list[str]  # the same faults for people, with many of one kind summed up
    messages: dict[str, int]
    late_s: float
    planning_s: float


class Summary(Surroundings):
    """The part of the status that is quick to work out, however large the testbed."""

    name: str
    period: int
    period_s: float
    mode: Mode
    reason: str
    dry_run: bool
    goal: str
    planner: str
    planned: bool  # the planner itself chose this period
    by: str | None
    model: str
    coherence: float
    known_to_interfere: bool
    phases: list[float] | None
    on: list[str]
    phase_step: NotRequired[dict[str, int]]  # for those that are on, if any charger has steps
    confirmed: list[str]
    full: int  # how many sensors have been full, and do not ask yet
    at_capacity: int  # how many are full now, by a fresh reading
    asking: int
    eta_s: float | None
    waking: WakingStatus | None  # None if no sensor is to be woken
    down: int
    radiated_j: float  # in all runs


class Status(Summary):
    chargers: list[ChargerStatus]
    sensors: list[SensorStatus]


class Switch(TypedDict):
    """The relays just after a change, as read back."""

    time: float
    period: int
    on: list[str]
    phase_step: NotRequired[dict[str, int | None]]  # for those that are on
    unknown: list[str]
    mode: Mode | Literal["ended"]
    reason: str
    launched: NotRequired[float]  # These three are as in the status of its run.
    run_s: NotRequired[float]
    label: NotRequired[str | None]


def fresh_level(sensor: SensorStatus) -> float | None:
    """Its last reading as a share of its capacity, unless that is stale."""
    if sensor["telemetry"] != "fresh" or sensor["reading_mj"] is None or not sensor["capacity_mj"]:
        return None
    return sensor["reading_mj"] / sensor["capacity_mj"]
