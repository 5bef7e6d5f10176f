"""A serial port behind a server that speaks RFC 2217."""

from contextlib import suppress
from typing import Any

from serial import rfc2217

from chargectl.drivers.relays.network import TurnedAway, discard_on_close, tune


class Rfc2217Port(rfc2217.Serial):
    """pyserial's port, without the tracebacks of its reading thread and without its needless waits."""

    _socket: Any
    _read_buffer: Any
    _rfc2217_options: Any
    _turned_away = _opened = False

    def open(self) -> None:
        try:
            super().open()
        except OSError as error:
            if self._turned_away or isinstance(error, ConnectionError):
                raise TurnedAway("") from None
            raise
        tune(self._socket)
        self._opened = True

    def reset_output_buffer(self) -> None:
        """The purge that pyserial asks for would wait on a connection that may be dead."""
        if self._opened:
            discard_on_close(self._socket)

    def rfc2217_set_control(self, value: bytes) -> None:
        """Does not wait for an answer, since ser2net gives none for a port that has no modem lines."""
        self._rfc2217_options["control"].set(value)

    def _telnet_read_loop(self) -> None:
        with suppress(OSError, AttributeError):  # AttributeError comes if the port is closed meanwhile.
            super()._telnet_read_loop()  # type: ignore[misc]
        self._turned_away = self.is_open
        self._read_buffer.put(None)
