"""The self-test's view of off hours and inputs: it obeys both, and proves each input."""

import math
import time
from collections.abc import Callable

from chargectl.config.schema import Testbed
from chargectl.controller.core.closures import Closure
from chargectl.controller.report.words import duration
from chargectl.controller.shutoff.inputs import Inputs
from chargectl.controller.shutoff.timetable import Timetable
from chargectl.drivers import clock

Note = Callable[[str, str, bool | None, str], None]  # a result's step, subject, verdict and detail

_POLL_S = 0.05
_CONNECT_S = 5.0


class InputChecks:
    def __init__(self, testbed: Testbed, note: Note) -> None:
        self._timetable, self._note = Timetable(testbed), note
        self._inputs = Inputs(testbed) if testbed.limits.off_while and not testbed.is_simulated else None
        if self._inputs:
            self._inputs.connection.start()

    def closures(self) -> list[Closure]:
        now = clock.now()
        return self._timetable.on_this_host(now, time.time()) + (
            self._inputs.closures(now) if self._inputs else []
        )

    def prove(self, wait_s: float) -> None:
        """Wait that long for each to say clear, and then for as long as it must stay so."""
        if not (inputs := self._inputs):
            return
        inputs.connection.connected.wait(_CONNECT_S)
        self._note("input", "all", None, f"trigger each and let it clear, within {duration(wait_s)}")
        give_up = clock.now() + wait_s
        latest = give_up + max(entry.clear_after_s for entry in inputs.entries)
        while (closures := inputs.closures(now := clock.now())) and now < latest:
            if now > give_up and all(each.ends == math.inf for each in closures):
                break
            time.sleep(_POLL_S)
        whys = {each.source - inputs.first_source: each.why for each in closures}
        for number, (entry, state) in enumerate(zip(inputs.entries, inputs.states, strict=True)):
            if number in whys:
                self._note("input", entry.id, False, f"it inhibits, since {whys[number]}. See: ctl listen")
            elif state.has_inhibited:
                self._note("input", entry.id, True, "it was heard to inhibit, and then to be clear")
            else:
                self._note("input", entry.id, None, "it is clear, but was not triggered, so that is unproved")

    def close(self) -> None:
        if self._inputs:
            self._inputs.connection.close()
