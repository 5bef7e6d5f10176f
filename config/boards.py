"""The relay boards and what is wired to them: all that `ctl off` needs to know."""

import os
import zlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, model_validator

from chargectl.config.folders import anchored
from chargectl.config.relay_identity import Location, RelayIdentity, place_of
from chargectl.config.section import Count, Id, Lowercase, Section
from chargectl.config.switches import LEASE, Broker, Commands, Messages, Words, names_a_step

PLUG_DRIVERS = ("tasmota", "shelly-gen1", "shelly-gen2", "mqtt")

_PLUG_TIMEOUT_S = 1.0  # A plug's answer has to cross a broker and Wi-Fi.
_COMMAND_TIMEOUT_S = 3.0
_DEFAULT_LEASE_S = 10.0  # This outlasts a short loss of Wi-Fi, and is within one default period.
_SHORTEST_LEASE_S = 0.5
_DEFAULT_LAG_S = 3.0  # an APC power strip reads back up to 2.5 s late


def _check_lease(seconds: float) -> float:
    if 0 < seconds < _SHORTEST_LEASE_S:
        raise ValueError(f"should be at least {_SHORTEST_LEASE_S}, or 0 for none")
    return seconds


def channel_list(value: object) -> list[int] | None:
    """Accepts a list, or the text of a table's cell, such as "5 6"."""
    if isinstance(value, str):
        value = [int(word) if word.isdecimal() else word for word in value.replace(",", " ").split()]
    if value is None or (isinstance(value, list) and all(type(each) is int and each > 0 for each in value)):
        return value
    raise ValueError("should be a list of channels, counting from 1, such as [5, 6]")


Seconds = Annotated[float, Field(ge=0, le=60)]


class Board(Section):
    """A `[[boards]]` entry. A setting left as None takes the driver's default."""

    id: Id
    driver: Annotated[str, Lowercase]
    port: str | None = None
    channels: Annotated[int, Field(ge=1, le=1968)] = 8
    unit: Annotated[int, Field(ge=0, le=255)] = 1
    first_coil: Annotated[int, Field(ge=0, le=63_000)] = 0
    baud: Annotated[int, Field(ge=300, le=4_000_000)] | None = None
    parity: Annotated[Literal["none", "even", "odd"], Lowercase] = "none"
    stop_bits: Literal[1, 2] | None = None
    timeout_s: Annotated[float, Field(gt=0, le=10)] = 0.2
    gap_s: Seconds | None = None
    settle_s: Seconds = 0.0
    read_lag_s: Seconds | None = None
    echo: bool = False
    inverted: bool = False
    status: Annotated[str, Lowercase] | None = None
    bank_write: bool | None = None
    mask_order: Annotated[Literal["low-first", "high-first"], Lowercase] | None = None
    upper_case: bool = False
    lease_s: Annotated[float, Field(ge=0, le=3276.7), AfterValidator(_check_lease)] | None = None
    max_on: Count | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    topic: str | None = None
    broker: Broker | None = None
    messages: Messages | None = None
    command: Commands | None = None
    channel_names: Words | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_defaults_of_a_switch(cls, entry: Any) -> Any:
        """Plugs and programs are slow, mostly have one channel, and get a lease if we can start a timer."""
        driver = str(entry.get("driver")).strip().lower() if isinstance(entry, dict) else ""
        if driver not in (*PLUG_DRIVERS, "command"):
            return entry
        names = entry.get("channel_names")
        defaults = {
            "channels": len(names) if names and isinstance(names, list) else 1,
            "timeout_s": _COMMAND_TIMEOUT_S if driver == "command" else _PLUG_TIMEOUT_S,
        }
        if driver in ("tasmota", "shelly-gen2") or LEASE in str(
            [entry.get("messages"), entry.get("command")]
        ):
            defaults["lease_s"] = _DEFAULT_LEASE_S
        return defaults | entry

    @property
    def has_lockable_port(self) -> bool:
        """Whether a daemon that uses this board keeps others out of it."""
        return self.port is not None and "://" not in self.port

    @property
    def address(self) -> str:
        """Where its commands go. Renaming the board does not change this, and units on one bus share it."""
        return self.port or self._switch_address(self.channel_names or ())

    @property
    def location(self) -> Location:
        """What tells it from other benches' boards. A script counts by its folder, a plug-in by options."""
        folder = (self.command and self.command.folder) or ""
        words = self.command.off if self.command else []
        if any(not word.startswith("/") and os.path.isfile(f"{folder}/{word}") for word in words):  # noqa: PTH113
            return f"{self.address} in {folder}", self.unit
        if self.options and not (self.port or self.topic or self.messages or self.command):
            return f"{self.driver}://{zlib.crc32(repr(sorted(self.options.items())).encode()):08x}", self.unit
        return self.address, self.unit

    @property
    def place(self) -> Location:
        return place_of(self.location)

    def relay(self, coil: int) -> RelayIdentity:
        """`coil` counts from 0."""
        return RelayIdentity(
            self.port or self._switch_address(()), self.unit, self.channel_name(coil), self.id
        )

    def channel_name(self, coil: int) -> str:
        return self.channel_names[coil] if self.channel_names else str(coil + 1)

    def _switch_address(self, channel_names: Sequence[str]) -> str:
        if self.messages:
            words = [self.messages.command_topic, self.messages.off]
        elif self.command:
            words = self.command.off
        else:  # A plug's topic may be written with or without its maker's prefix.
            words = [(self.topic or self.id).removeprefix("%prefix%/").removeprefix("shellies/").rstrip("/")]
        broker = [self.broker.url] if self.broker else []
        return f"{self.driver}://{' '.join([*broker, *words, *channel_names])}"

    @property
    def lag_s(self) -> float:
        """The longest by which its read-back may trail its relays."""
        return _DEFAULT_LAG_S if self.read_lag_s is None else self.read_lag_s

    @property
    def trails(self) -> bool | None:
        """Whether to assume, until it has been observed, that its read-back lags. None means unknown."""
        if self.read_lag_s is not None:
            return self.read_lag_s > 0
        return False if self.has_lockable_port else None  # a local port has no cache behind it

    @property
    def sends_steps_apart(self) -> bool:
        """Whether it has a message or a command that sets a phase step and nothing else."""
        return bool((self.messages and self.messages.phase_topic) or (self.command and self.command.phase))

    @property
    def sends_steps(self) -> bool:
        templates = self.messages or self.command
        return self.sends_steps_apart or bool(templates and names_a_step(str(templates.on)))

    @property
    def reads_steps(self) -> bool:
        messages, command = self.messages, self.command
        return bool((messages and messages.phase_state_topic) or (command and command.phase_read))

    @property
    def is_modbus_tcp(self) -> bool:
        return (self.port or "").lower().startswith("tcp://")

    @property
    def has_real_port(self) -> bool:
        """True for a URL or a device. Any other name is taken to be a link to an emulator."""
        return self.port is not None and ("://" in self.port or self.port.startswith("/dev/"))


@dataclass(frozen=True)
class Wiring:
    """A board, and for each of its channels whether power flows while the coil is released."""

    board: Board
    inverted: tuple[bool, ...]
    read_back: bool = False  # an earlier run has read its state, so silence is a fault
    may_be_on: bool = False  # an earlier run did not end by switching it off
    in_file: bool = True  # False for a board that only the stored wiring still knows
    foreign: bool = False  # another user stored it, and must not get to run programs as this one
    kept_coming_on_at: int = 0  # the Unix time at which a daemon last saw one of its relays undo an off
    # Whether each channel that has a charger, or once had one, is inverted. The keys are `channel_name`s.
    polarities: Mapping[str, bool] = field(default_factory=dict)
    step_relays: frozenset[int] = frozenset()  # the channels, from 0, that hold a bit of a phase step
    steps_for_others: bool = False  # some of those steps are for chargers on other boards
    sent_steps: Mapping[int, int] = field(default_factory=dict)  # how many steps a channel's radio has

    @classmethod
    def of(cls, board: Board, overrides: dict[int, bool], wired: Collection[int] = ()) -> "Wiring":
        """`overrides` gives `inverted` for single channels. It and `wired` count from 1, as the file does."""
        inverted = tuple(overrides.get(n, board.inverted) for n in range(1, board.channels + 1))
        named = range(len(board.channel_names or inverted))  # a file that is being checked may have too few
        polarities = {
            board.channel_name(n): on for n, on in enumerate(inverted) if n + 1 in wired and n in named
        }
        return cls(board, inverted, polarities=polarities)


def completed(board: Board, mqtt: Broker, folder: Path, *, has_inverted: bool) -> Board:
    """The board with its lease, broker and absolute paths filled in, so that it stands without the file."""
    if board.driver == "waveshare" and board.lease_s is None and not has_inverted:
        return board.model_copy(update={"lease_s": _DEFAULT_LEASE_S})
    if board.driver in PLUG_DRIVERS:
        return board.model_copy(update={"broker": _anchored_files(board.broker or mqtt, folder)})
    if board.command:
        commands = board.command.model_copy(update={"folder": anchored(folder, board.command.folder or ".")})
        return board.model_copy(update={"command": _anchored_files(commands, folder)})
    return board


def _anchored_files(section: Section, folder: Path) -> Section:
    files = {key: anchored(folder, name) for key, name in section if name and key.endswith("_file")}
    return section.model_copy(update=files)
