"""The one link under every protocol. It opens the port, and owns pacing, timeouts and reconnection."""

import errno
import termios
import time
import typing
from collections.abc import Callable
from contextlib import suppress

from chargectl.drivers import clock
from chargectl.drivers.relays.driver import BoardError, Coils, PortError, PortLocked
from chargectl.drivers.relays.network import TcpPort, TurnedAway
from chargectl.drivers.relays.protocol import BadReply, Line, Protocol, Request, line_of

_READ_S = 0.01  # the longest that one read waits
_RELEASE_S = 0.3  # a server needs a moment to free its port after the last client, who may have been us
# Unplugging raises termios.error, which is no OSError, and pyserial's URL handlers raise the last two.
_PORT_ERRORS = (OSError, termios.error, ValueError, NotImplementedError)
_QUIET_S = 0.02  # USB adapters hold bytes back for up to 16 ms
_MOST_BYTES = 4096  # A reply is cut off here, so that a board that never stops cannot hold the link.
_LONGEST_REPLY = 256  # The time on the wire of up to this many bytes is added to the timeout.
_AT_ONCE_S = 1.0  # a connection that ends this soon, with nothing heard, was turned away
_BITS_A_BYTE = 11  # with start, parity and stop


class Port(typing.Protocol):
    @property
    def in_waiting(self) -> int: ...
    def read(self, size: int, /) -> bytes: ...
    def write(self, data: bytes, /) -> object: ...
    def reset_output_buffer(self) -> None: ...
    def close(self) -> None: ...


def _is_network(name: str) -> bool:
    return name.lower().startswith(("socket://", "tcp://", "rfc2217://"))


def open_port(name: str, line: Line, *, write_s: float, force: bool) -> Port:
    """The lock is advisory on purpose: `force` lets an off get past a daemon that has frozen."""
    import serial  # It is imported late, since checking a testbed file needs no port.

    from chargectl.drivers.relays.ports import lookalikes

    if len(twins := lookalikes(name)) > 1:
        raise PortError(
            f"{name} could be any of {', '.join(twins)}",
            "These adapters have no serial number, so use the by-path name that ctl ports prints",
        )
    settings: dict[str, typing.Any] = {
        "baudrate": line.baud,
        "parity": line.parity[0].upper(),
        "stopbits": line.stop_bits,
        "timeout": _READ_S,
    }
    try:
        if name.lower().startswith("rfc2217://"):
            from chargectl.drivers.relays.rfc2217 import Rfc2217Port

            return _connect_or_retry(lambda: Rfc2217Port(name, **settings))
        if _is_network(name):
            return _connect_or_retry(lambda: TcpPort(name, _READ_S, write_s))
        return serial.serial_for_url(
            name, write_timeout=write_s, exclusive=None if force else True, **settings
        )
    except _PORT_ERRORS as error:
        raise _explained(name, error) from None


def _connect_or_retry(connect: Callable[[], Port]) -> Port:
    with suppress(TurnedAway):
        return connect()
    time.sleep(_RELEASE_S)
    return connect()


def _held_by_another_client(name: str, said: str = "") -> PortLocked:
    words = f" ({said[:80]!r})" if said else ""
    cure = "End that client, which may be a frozen daemon"
    if not name.lower().startswith("tcp://"):
        cure += ". With ser2net, set `kickolduser: true`, so that a stop can take the port over"
    return PortLocked(f"{name} ends the connection at once{words}, so another client may hold the port", cure)


def _explained(name: str, error: Exception) -> PortError:
    if isinstance(error, TurnedAway):
        return _held_by_another_client(name, str(error))
    if _is_network(name):
        return PortError(
            f"{name} cannot be opened ({error})", "Check the address, the network and the server"
        )
    code = getattr(error, "errno", None)
    if code in (errno.EAGAIN, errno.EBUSY):
        cure = "End that program. It may be another ctl, a terminal, or ModemManager"
        return PortLocked(f"{name} is in use by another program", cure)
    if code == errno.EACCES:
        return PortError(f"{name} may not be opened", "Add this user to the group dialout")
    if code == errno.ENOENT:
        cure = "Check the cable and the name that ctl ports shows (brltty can seize a CH340 adapter)"
        return PortError(f"{name} does not exist", cure)
    return PortError(f"{name} cannot be opened ({error})", "Check the port's name")


class NoReply(BoardError):
    """Nothing came back."""


class Link:
    def __init__(self, protocol: Protocol, force: bool = False) -> None:
        self._board, self._line, self._force = protocol.board, line_of(protocol), force
        self.name = protocol.board.port or ""
        self._port: Port | None = None
        self._doubtful = False  # whether old bytes may still be on their way
        self._answering: set[str] = set()  # the boards whose last reply came over this connection
        self._redialling = False
        self._opened_at = 0.0
        self.free_at = 0.0  # when the last frame's gap is over
        self.sent_at = 0.0  # when the last frame reached the board
        self.openings = 0

    def exchange(self, request: Request, protocol: Protocol) -> Coils:
        """Send one frame and decode its reply."""
        try:
            reply = self._transfer(self.open(), request, protocol)
        except NoReply:
            self._redial_unless_others_answer(protocol.board.id)
            raise
        except _PORT_ERRORS as error:
            raise self._broken(error) from None
        coils = request.decode(reply)
        self._doubtful = False
        if reply:
            self._answering.add(protocol.board.id)
        return coils

    def open(self) -> Port:
        if self._port is None:
            redialled, self._redialling = self._redialling, False
            self._port = open_port(self.name, self._line, write_s=self._board.timeout_s, force=self._force)
            self._doubtful, self._opened_at = True, clock.now()
            # Raising `openings` makes the caller send offs to every board on this port, which redialling
            # after one lost reply should not do.
            self.openings += not redialled
            self.free_at = clock.now() + self._board.settle_s
        return self._port

    def close(self) -> None:
        port, self._port = self._port, None
        self._answering.clear()
        if port is not None:
            with suppress(*_PORT_ERRORS):
                if self._doubtful:  # Otherwise closing would wait for bytes that a stuck port never takes.
                    port.reset_output_buffer()
            with suppress(*_PORT_ERRORS):
                port.close()

    def _redial_unless_others_answer(self, board: str) -> None:
        """A connection can stay dead long after the network is back, when a new one would work at once."""
        self._answering.discard(board)
        if _is_network(self.name) and not self._answering:
            self.close()
            self._redialling = True

    def _broken(self, error: Exception) -> PortError:
        at_once = not self._answering and clock.now() < self._opened_at + self._board.settle_s + _AT_ONCE_S
        self._doubtful = True
        self.close()
        if not _is_network(self.name):
            return PortError(f"{self.name} failed ({error})", "Check the cable and the board's supply")
        if at_once:
            return _held_by_another_client(self.name)
        cure = "Check the network, and whether another client took the port"
        return PortError(f"{self.name} failed ({error})", cure)

    def _transfer(self, port: Port, request: Request, protocol: Protocol) -> bytes:
        time.sleep(max(0.0, self.free_at - clock.now()))
        self._drain(port, protocol.board.timeout_s)
        self._doubtful = True
        port.write(request.frame)
        self.sent_at, reply = clock.now(), b""
        try:
            reply = self._reply(port, request, protocol.board.timeout_s)
        finally:
            # The gap counts from the end of the frame. With no reply, that end has to be estimated.
            ended = max(clock.now(), self.sent_at + (0 if reply else self._wire_s(request.frame)))
            self.free_at = ended + protocol.chosen_gap_s
        return reply

    def _drain(self, port: Port, timeout_s: float) -> None:
        """Flushing does not stop bytes that are still on their way, so read until the line is quiet."""
        if not self._doubtful and not port.in_waiting:
            return
        start = heard = clock.now()
        while (now := clock.now()) < min(heard + _QUIET_S, start + timeout_s / 2):
            if port.read(port.in_waiting or 1):
                heard = now

    def _reply(self, port: Port, request: Request, timeout_s: float) -> bytes:
        echo = request.frame if self._board.echo else b""

        def from_echo(data: bytes) -> bytes:
            """Skips the 00 that an RS-485 adapter can add as it changes from sending to receiving."""
            return data.lstrip(b"\0") if echo and echo[0] else data

        def whole(data: bytes) -> bool:
            return len(from_echo(data)) >= len(echo) and request.whole(from_echo(data)[len(echo) :])

        data = from_echo(self._read(port, whole, self.sent_at + self._wire_s(request.frame) + timeout_s))
        reply = data[len(echo) :]
        if data and not data.startswith(echo):
            raise BadReply(data, "no echo of what was sent, though echo = true")
        if (not reply and not (request.optional or request.whole(reply))) or len(data) < len(echo):
            raise NoReply(f"no reply from {self.name} within {timeout_s:g} s")
        if reply and not request.whole(reply):
            raise BadReply(reply, "an incomplete or garbled reply")
        return reply

    def _read(self, port: Port, whole: Callable[[bytes], bool], end: float) -> bytes:
        """Reads until the reply is whole or `end` has passed. Each byte adds its time on the wire to that."""
        data = b""
        while not whole(data) and len(data) < _MOST_BYTES:
            late = clock.now() > end + self._wire_s(data[:_LONGEST_REPLY])
            if late and not port.in_waiting:
                break
            data += port.read(port.in_waiting or 1)
        return data

    def _wire_s(self, data: bytes) -> float:
        return len(data) * _BITS_A_BYTE / self._line.baud
