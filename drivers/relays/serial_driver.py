"""A protocol's frames over a serial link, as a driver."""

from collections.abc import Iterator, Sequence

from chargectl.drivers.relays.driver import Coils, Driver, Flaws
from chargectl.drivers.relays.link import Link
from chargectl.drivers.relays.protocol import Protocol, Request, line_of

_FRAMES_S = 0.025  # a short frame and its reply at 9600 baud


class SerialDriver(Driver):
    poll_s = 0.5

    def __init__(self, protocol: Protocol, link: Link) -> None:
        """Units on one bus share the link."""
        super().__init__(protocol.board)
        self.protocol, self.link = protocol, link
        self.exchange_s = protocol.chosen_gap_s + _FRAMES_S
        unit = f", the unit ({self.board.unit})" if protocol.addressed else ""
        if self.board.is_modbus_tcp:
            self.advice = f"Check that it speaks Modbus TCP{unit} and `channels`"
        else:
            self.advice = f"Check the baud rate ({line_of(protocol).baud}){unit}, `channels` and `echo`"

    def switch(self, channel: int, on: bool) -> None:
        self._send(self.protocol.switch(channel, on))

    @property
    def reads_back(self) -> bool:
        return bool(self.protocol.read())

    def read(self) -> Iterator[Coils]:
        return map(self._send, self.protocol.read())

    @property
    def has_timer(self) -> bool:
        return self.protocol.pulse(0, 1.0) is not None

    def pulse(self, channel: int, seconds: float) -> None:
        self._send(self.protocol.pulse(channel, seconds))

    def takes_mask(self, coils: Sequence[bool]) -> bool:
        return self.protocol.switch_all(coils) is not None

    def switch_all(self, coils: Sequence[bool]) -> None:
        self._send(self.protocol.switch_all(coils))

    def connect(self) -> int:
        self.link.open()
        return self.link.openings

    def close(self) -> None:
        self.link.close()

    def resynchronise(self) -> None:
        for request in self.protocol.resynchronise():
            self._send(request)

    def expect_status(self) -> None:
        self.protocol.expect_status()

    def free_at(self) -> float:
        return self.link.free_at

    def switched_at(self) -> float:
        return self.link.sent_at

    def findings(self) -> str | None:
        return self.protocol.findings()

    def flaws(self) -> Flaws:
        return self.protocol.flaws()

    def _send(self, request: Request | None) -> Coils:
        assert request, "the caller asks has_timer or takes_mask first"
        return self.link.exchange(request, self.protocol)
