"""Whether the client behind an HTTP command is still waiting for it."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from starlette.requests import Request

from chargectl.drivers import clock
from chargectl.drivers.callers import Caller, Stalls

_BACKLOG_S = 0.5  # for up to this long after a stall, a request may be one that queued up during it
_EVENT_LOOP_TURNS = 5  # enough for uvicorn to read a hang-up that came right behind the request


@asynccontextmanager
async def caller_of(request: Request, stalls: Stalls) -> AsyncIterator[Caller]:
    """A caller has left once it hangs up. A host that vanishes never does, so there is a time limit too."""
    stalls.beat()
    may_have_queued = clock.now() - stalls.ended < min(_BACKLOG_S, stalls.ended - stalls.began)
    sent_at = stalls.began if may_have_queued else clock.now()
    hang_up = asyncio.create_task(_hang_up(request))
    try:
        for _ in range(_EVENT_LOOP_TURNS):
            await asyncio.sleep(0)
        yield Caller(sent_at, has_left=hang_up.done)
    finally:
        hang_up.cancel()


async def _hang_up(request: Request) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        pass
