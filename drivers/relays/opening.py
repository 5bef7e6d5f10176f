"""Opening a port of any kind, and naming the cause and the cure when that fails."""

import errno
import termios
import time
import typing
from collections.abc import Callable
from contextlib import suppress

from chargectl.drivers.relays.driver import PortError, PortLocked
from chargectl.drivers.relays.network import TcpPort, TurnedAway
from chargectl.drivers.relays.protocol import Line

_READ_S = 0.01  # the longest that one read waits
_RELEASE_S = 0.3  # a server needs a moment to free its port after the last client, who may have been us
# Unplugging raises termios.error, which is no OSError, and pyserial's URL handlers raise the last two.
PORT_ERRORS = (OSError, termios.error, ValueError, NotImplementedError)


class Port(typing.Protocol):
    @property
    def in_waiting(self) -> int: ...
    def read(self, size: int, /) -> bytes: ...
    def write(self, data: bytes, /) -> object: ...
    def reset_output_buffer(self) -> None: ...
    def close(self) -> None: ...


def is_network(name: str) -> bool:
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
        if is_network(name):
            return _connect_or_retry(lambda: TcpPort(name, _READ_S, write_s))
        return serial.serial_for_url(
            name, write_timeout=write_s, exclusive=None if force else True, **settings
        )
    except PORT_ERRORS as error:
        raise _explained(name, error) from None


def _connect_or_retry(connect: Callable[[], Port]) -> Port:
    with suppress(TurnedAway):
        return connect()
    time.sleep(_RELEASE_S)
    return connect()


def held_by_another_client(name: str, said: str = "") -> PortLocked:
    words = f" ({said[:80]!r})" if said else ""
    cure = "End that client, which may be a frozen daemon"
    if not name.lower().startswith("tcp://"):
        cure += ". With ser2net, set `kickolduser: true`, so that a stop can take the port over"
    return PortLocked(f"{name} ends the connection at once{words}, so another client may hold the port", cure)


def _explained(name: str, error: Exception) -> PortError:
    if isinstance(error, TurnedAway):
        return held_by_another_client(name, str(error))
    if is_network(name):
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
        cure = "Check the cable and the name that ctl ports shows; brltty can seize CH340 adapters"
        return PortError(f"{name} does not exist", cure)
    return PortError(f"{name} cannot be opened ({error})", "Check the port's name")
