"""Whether the client behind an HTTP command is still waiting for it."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from starlette.requests import Request

from chargectl.drivers import clock
from chargectl.drivers.callers import PERMIT_S, Caller, Stalls

_BACKLOG_S = 0.5  # after a stall, the server has taken up all that was waiting within this
_TURNS = 5  # of the event loop, in which uvicorn reads a hang-up that came right behind the request


@asynccontextmanager
async def caller_of(request: Request, stalls: Stalls) -> AsyncIterator[Caller]:
    """It has left once it hangs up. One whose host has vanished never does, so there is a time limit too."""
    stalls.beat()
    sent_at = stalls.began if clock.now() - stalls.ended < _BACKLOG_S else clock.now()
    hang_up = asyncio.create_task(_hang_up(request))
    try:
        for _ in range(_TURNS):
            await asyncio.sleep(0)
        yield Caller(sent_at + PERMIT_S, hang_up.done)
    finally:
        hang_up.cancel()


async def _hang_up(request: Request) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        pass
