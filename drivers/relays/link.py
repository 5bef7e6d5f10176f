"""The one serial link under every protocol. It owns opening, locking, pacing and timeouts."""

import errno
import termios
import time
from collections.abc import Callable
from contextlib import suppress

import serial

from chargectl.drivers.relays.ports import lookalikes
from chargectl.drivers.relays.protocol import BadReply, BoardError, Coils, Protocol, Request
from chargectl.drivers.relays.registry import line_of

_POLL_S = 0.01
_QUIET_S = 0.02  # USB adapters hold bytes back for up to 16 ms
_MOST_BYTES = 4096
# Unplugging raises termios.error, which is no OSError, and pyserial's URL handlers raise the last two.
_PORT_ERRORS = (OSError, termios.error, ValueError, NotImplementedError)


class PortError(BoardError):
    """The port cannot be opened, or has failed. It is closed by now."""

    def __init__(self, text: str, cure: str) -> None:
        super().__init__(text)
        self.cure = cure


class PortLocked(PortError):
    """Another process has the port."""


class Link:
    """The lock is advisory on purpose: `force` lets an off get past a daemon that has frozen."""

    def __init__(self, protocol: Protocol, force: bool = False) -> None:
        self._board, self._line, self._force = protocol.board, line_of(protocol), force
        self.name = protocol.board.port or ""
        self._port: serial.Serial | None = None
        self._doubtful = False  # whether old bytes may still be on their way
        self.free_at = 0.0  # when the last frame's gap is over
        self.sent_at = 0.0  # when the last frame reached the board
        self.openings = 0

    def exchange(self, request: Request, protocol: Protocol) -> Coils:
        """Send one frame and decode its reply."""
        board = protocol.board
        try:
            port = self.open()
            time.sleep(max(0.0, self.free_at - time.monotonic()))
            self._drain(port, board.timeout_s)
            self._doubtful = True
            port.write(request.frame)
            self.sent_at = time.monotonic()
            reply = b""
            try:
                reply = self._reply(port, request, board.timeout_s)
            finally:
                # The gap counts from the end of the frame, which only a reply shows to be past.
                ended = max(time.monotonic(), self.sent_at + (0 if reply else self._wire_s(request.frame)))
                self.free_at = ended + protocol.chosen_gap_s
        except _PORT_ERRORS as error:
            self.close()
            raise PortError(
                f"{self.name} failed ({error})", "Check the cable and the board's supply"
            ) from None
        coils = request.decode(reply)
        self._doubtful = False
        return coils

    def open(self) -> serial.Serial:
        if self._port is None:
            self._port, self._doubtful = self._connect(), True
            self.openings += 1
            self.free_at = time.monotonic() + self._board.settle_s
        return self._port

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with suppress(*_PORT_ERRORS):
                if self._doubtful:  # or closing would wait for bytes that a stuck port never takes
                    port.reset_output_buffer()
            with suppress(*_PORT_ERRORS):
                port.close()

    def _connect(self) -> serial.Serial:
        if len(twins := lookalikes(self.name)) > 1:
            raise PortError(
                f"{self.name} could be any of {', '.join(twins)}",
                "These adapters have no serial number, so use the by-path name that ctl ports prints",
            )
        baud, parity, stop_bits = self._line
        try:
            return serial.serial_for_url(
                self.name,
                baudrate=baud,
                parity=parity[0].upper(),
                stopbits=stop_bits,
                timeout=_POLL_S,
                write_timeout=None if self.name.startswith("rfc2217:") else self._board.timeout_s,
                exclusive=None if self._force else True,
            )
        except _PORT_ERRORS as error:
            code = getattr(error, "errno", None)
            if code in (errno.EAGAIN, errno.EBUSY):
                cure = "End that program. It may be another ctl, a terminal, or ModemManager"
                raise PortLocked(f"{self.name} is in use by another program", cure) from None
            if code == errno.EACCES:
                raise PortError(
                    f"{self.name} may not be opened", "Add this user to the group dialout"
                ) from None
            if code == errno.ENOENT:
                cure = "Check the cable and the name that ctl ports shows; brltty can seize CH340 adapters"
                raise PortError(f"{self.name} does not exist", cure) from None
            raise PortError(f"{self.name} cannot be opened ({error})", "Check the port's name") from None

    def _drain(self, port: serial.Serial, limit_s: float) -> None:
        """Flushing does not stop bytes that are still on their way, so read until the line is quiet."""
        if not self._doubtful and not port.in_waiting:
            return
        start = heard = time.monotonic()
        while (now := time.monotonic()) < min(heard + _QUIET_S, start + limit_s / 2):
            if port.read(port.in_waiting or 1):
                heard = now

    def _reply(self, port: serial.Serial, request: Request, timeout_s: float) -> bytes:
        frame = request.frame
        echo = frame if self._board.echo else b""
        end = self.sent_at + self._wire_s(frame) + timeout_s
        data = self._read(port, lambda data: len(data) >= len(echo) and request.whole(data[len(echo) :]), end)
        reply = data[len(echo) :]
        if data and not data.startswith(echo):
            raise BadReply(data, "no echo of what was sent, though echo = true")
        if (not reply and not (request.optional or request.whole(reply))) or len(data) < len(echo):
            raise BoardError(f"no reply from {self.name} within {timeout_s:g} s")
        if reply and not request.whole(reply):
            raise BadReply(reply, "an incomplete or garbled reply")
        return reply

    def _read(self, port: serial.Serial, whole: Callable[[bytes], bool], end: float) -> bytes:
        """One deadline, which each byte extends only by its own time on the wire."""
        data = b""
        while not whole(data) and len(data) < _MOST_BYTES:
            late = time.monotonic() > end + self._wire_s(data[:256])
            if late and not port.in_waiting:
                break
            data += port.read(port.in_waiting or 1)
        return data

    def _wire_s(self, data: bytes) -> float:
        return len(data) * 11 / self._line[0]
