"""Writing every channel of a board off, whatever it is thought to be doing."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from chargectl.drivers.relays.driver import BoardError, Driver, PortError


class Sweep:
    """A board that we cannot hear may still hear us, so the offs go out whatever comes back.

    A `thorough` sweep follows its mask with single coils. A board may refuse or ignore masks, or refuse
    this one since it has fewer coils than `channels`.
    """

    def __init__(self, driver: Driver, coils: Sequence[bool], order: Sequence[int], thorough: bool) -> None:
        """`coils` are the states that mean off. A channel that `order` leaves out is not touched."""
        self._driver, self._coils, self._thorough, self.order = driver, coils, thorough, order
        self._singles = deque(order)
        self._started = self._mask_failed = False
        self._error: BoardError | None = None
        self.done = not order

    def step(self) -> None:
        """Makes one exchange. The last step raises if some channel may not have been reached."""
        if self.done:
            return
        if not self._started:
            self._start()
        else:
            self._single()
        self.done = not self._singles
        if self.done and self._error:
            raise self._error

    def _start(self) -> None:
        self._started = True
        with self._noting_errors():
            self._driver.resynchronise()
        if len(self.order) < len(self._coils) or not self._driver.takes_mask(self._coils):
            self._single()
            return
        with self._noting_errors():
            self._driver.switch_all(self._coils)
        self._mask_failed = self._error is not None
        if not self._thorough:
            self._singles.clear()

    def _single(self) -> None:
        channel = self._singles.popleft()
        follows_failed_mask, self._mask_failed = self._mask_failed, False
        if follows_failed_mask:
            self._error = None
        with self._noting_errors():
            self._driver.switch(channel, self._coils[channel])
        # The board answers neither masks nor coils, and each further try would cost a timeout.
        if follows_failed_mask and self._error:
            self._singles.clear()

    @contextmanager
    def _noting_errors(self) -> Iterator[None]:
        try:
            yield
        except PortError:
            raise
        except BoardError as error:
            self._error = error
