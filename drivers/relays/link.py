"""The one link under every protocol. It owns pacing, timeouts and reconnection."""

import time
from collections.abc import Callable
from contextlib import suppress

from chargectl.drivers import clock
from chargectl.drivers.relays.driver import BoardError, Coils, PortError
from chargectl.drivers.relays.opening import PORT_ERRORS, Port, held_by_another_client, is_network, open_port
from chargectl.drivers.relays.protocol import BadReply, Protocol, Request, line_of

_QUIET_S = 0.02  # USB adapters hold bytes back for up to 16 ms
_MOST_BYTES = 4096  # A reply is cut off here, so that a board that never stops cannot hold the link.
_LONGEST_REPLY = 256  # The time on the wire of up to this many bytes is added to the timeout.
_AT_ONCE_S = 1.0  # a connection that ends this soon, with nothing heard, was turned away
_BITS_A_BYTE = 11  # with start, parity and stop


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
        except PORT_ERRORS as error:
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
            # A new count sweeps every unit off, and redialling after one lost reply should not do that.
            self.openings += not redialled
            self.free_at = clock.now() + self._board.settle_s
        return self._port

    def close(self) -> None:
        port, self._port = self._port, None
        self._answering.clear()
        if port is not None:
            with suppress(*PORT_ERRORS):
                if self._doubtful:  # Otherwise closing would wait for bytes that a stuck port never takes.
                    port.reset_output_buffer()
            with suppress(*PORT_ERRORS):
                port.close()

    def _redial_unless_others_answer(self, board: str) -> None:
        """A connection can stay dead long after the network is back, when a new one would work at once."""
        self._answering.discard(board)
        if is_network(self.name) and not self._answering:
            self.close()
            self._redialling = True

    def _broken(self, error: Exception) -> PortError:
        at_once = not self._answering and clock.now() < self._opened_at + self._board.settle_s + _AT_ONCE_S
        self._doubtful = True
        self.close()
        if not is_network(self.name):
            return PortError(f"{self.name} failed ({error})", "Check the cable and the board's supply")
        if at_once:
            return held_by_another_client(self.name)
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
        """Reads until the reply is whole or `end` has passed. Each byte adds its time on the wire to `end`."""
        data = b""
        while not whole(data) and len(data) < _MOST_BYTES:
            late = clock.now() > end + self._wire_s(data[:_LONGEST_REPLY])
            if late and not port.in_waiting:
                break
            data += port.read(port.in_waiting or 1)
        return data

    def _wire_s(self, data: bytes) -> float:
        return len(data) * _BITS_A_BYTE / self._line.baud
