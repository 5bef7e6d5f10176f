"""Any switch that has a program: it is run with an argument list, with no shell, under a time-out."""

import os
import re
import signal
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import IO

from chargectl.config.boards import Board
from chargectl.config.errors import InputError
from chargectl.config.secrets import read_secret
from chargectl.config.switches import CHANNEL, LEASE, PASSWORD, Commands
from chargectl.drivers.relays.driver import BoardError, Coils, Driver, Flaws, PortError
from chargectl.drivers.relays.switches.templates import (
    filled,
    phase_flaws,
    placeholders,
    shows,
    step_placeholders,
    template_flaws,
)

_MOST_OUTPUT = 65536  # bytes that are looked at
_SHOWN = 120  # characters of output that a fault quotes


class CommandDriver(Driver):
    poll_s = 2.0  # each read starts a process, and a PDU is slow
    advice = "Try the command by hand, as the daemon's user"

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        self._commands = board.command or Commands()
        self._password: str | None = None
        self._steps: dict[int, dict[str, str]] = {}

    def switch(self, channel: int, on: bool) -> None:
        self._run(self._commands.on if on else self._commands.off, self._values(channel))

    @property
    def has_timer(self) -> bool:
        return LEASE in " ".join(self._commands.on)

    def pulse(self, channel: int, seconds: float) -> None:
        self._run(self._commands.on, self._values(channel, seconds))

    def set_step(self, channel: int, step: int, count: int) -> None:
        self._steps[channel] = step_placeholders(step, count)
        commands, values = self._commands, self._values(channel)
        if commands.phase:
            self._run(commands.phase, values)
        if commands.phase_read:
            output, expected = self._run(commands.phase_read, values), filled(commands.expected_phase, values)
            if not shows(output, expected):
                text = f"{commands.phase_read[0]} shows {self._quoted(output)}, and not {expected!r}"
                raise BoardError(text, "Check the radio, and phase_state")

    @property
    def reads_back(self) -> bool:
        return bool(self._commands.read)

    def read(self) -> Iterator[Coils]:
        every = range(self.board.channels)
        one_by_one = CHANNEL in " ".join(self._commands.read)
        for channels in [[channel] for channel in every] if one_by_one else [list(every)]:
            output = self._run(self._commands.read, placeholders(self.board, channels[0]))
            yield {channel: self._state(output, channel) for channel in channels}

    def flaws(self) -> Flaws:
        commands = self._commands
        on, off, read = (" ".join(each) for each in (commands.on, commands.off, commands.read))
        if not on or not off:
            yield "command", 'needs on and off, each a list such as ["usbrelay", "BITFT_1=1"].'
            return
        yield from template_flaws(self.board, "command", on=on, off=off)
        phase, state = " ".join(commands.phase), " ".join(commands.phase_read)
        yield from phase_flaws(
            self.board, "command", phase=phase, state=state, expected=commands.expected_phase
        )
        everything = f"{on} {off} {read} {phase} {state}"
        if self.board.lease_s and not self.has_timer:
            yield (
                "lease_s",
                f"needs a program with a timer, and {LEASE} in command.on. Add it, or remove this.",
            )
        patterns_tell = CHANNEL in commands.on_pattern and CHANNEL in commands.off_pattern
        if read and self.board.channels > 1 and not (CHANNEL in read or patterns_tell):
            yield "command", f"should have {CHANNEL} in read, or else in on_pattern and off_pattern."
        if re.search(rf"://[^/@\s]*:(?!{re.escape(PASSWORD)}@)[^/@\s]+@", everything):
            yield "command", f"holds a password. Write {PASSWORD}, and set password_file or password_env."
        if PASSWORD in everything and not (commands.password_file or commands.password_env):
            yield "command", f"has {PASSWORD}. Set its password_file or password_env."

    def _values(self, channel: int, lease_s: float | None = None) -> dict[str, str]:
        return placeholders(self.board, channel, lease_s) | self._steps.get(channel, {})

    def _state(self, output: str, channel: int) -> bool:
        name = {CHANNEL: re.escape(placeholders(self.board, channel)[CHANNEL])}
        on, off = (
            bool(re.search(filled(pattern, name), output.strip(), re.MULTILINE))
            for pattern in (self._commands.on_pattern, self._commands.off_pattern)
        )
        if on == off:
            shows = "both on and off" if on else "neither on nor off"
            text = f"{self._commands.read[0]} shows channel {channel + 1} as {shows} ({self._quoted(output)})"
            raise BoardError(text, "Check on_pattern and off_pattern")
        return on

    def _run(self, template: Sequence[str], values: dict[str, str]) -> str:
        """Returns what it printed. That goes to files, since a child left behind would hold a pipe open."""
        program = template[0]
        try:
            self._password = read_secret(self._commands.password_file, self._commands.password_env)
            arguments = [filled(word, values | {PASSWORD: self._password or ""}) for word in template]
            with _scratch() as output, _scratch() as errors:
                code = self._wait_for(arguments, output, errors)
                printed, complaint = _text(output), _text(errors)
        except InputError as error:
            raise PortError(f"{program} cannot be given its password", str(error).rstrip(".")) from None
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise PortError(f"{program} cannot be run ({cause})", "Check its name and the PATH") from None
        if code is None:
            raise BoardError(f"{program} did not end within {self.board.timeout_s:g} s, and was killed")
        if code:
            raise BoardError(f"{program} failed with exit code {code} ({self._quoted(complaint or printed)})")
        return printed

    def _wait_for(self, arguments: list[str], output: IO[bytes], errors: IO[bytes]) -> int | None:
        """Returns the exit code, or None if the program had to be killed.

        It has a session of its own, so Ctrl-C cannot cut an off short, and a late on dies with its children.
        """
        folder = self._commands.folder
        child = subprocess.Popen(
            arguments,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=errors,
            cwd=folder if folder and os.path.isdir(folder) else None,  # noqa: PTH112
            start_new_session=True,
        )
        try:
            return child.wait(self.board.timeout_s)
        except subprocess.TimeoutExpired:
            with suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
            child.wait()
            return None

    def _quoted(self, text: str) -> str:
        hidden = text.replace(self._password, PASSWORD) if self._password else text
        return repr(hidden.strip()[:_SHOWN])


def _scratch() -> IO[bytes]:
    """A temporary file, in memory where possible, so that a full disk cannot prevent an off."""
    if hasattr(os, "memfd_create"):
        return os.fdopen(os.memfd_create("output"), "w+b")
    return tempfile.TemporaryFile()


def _text(file: IO[bytes]) -> str:
    file.seek(0)
    return file.read(_MOST_OUTPUT).decode(errors="replace").replace("\r\n", "\n")
