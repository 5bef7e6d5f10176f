"""A bound on the requests in hand, from which a stop is exempt.

uvicorn's own limit would refuse a stop that has queued behind the polls of a long freeze.
"""

from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

_MOST_REQUESTS = 400  # each may hold a whole status in memory


class Throttle:
    def __init__(self, app: ASGIApp) -> None:
        self._app, self._in_hand = app, 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        if self._in_hand >= _MOST_REQUESTS and scope["path"] != "/api/stop":
            app = JSONResponse({"error": "Too many requests are waiting. Try again."}, 503)
        self._in_hand += 1
        try:
            await app(scope, receive, send)
        finally:
            self._in_hand -= 1
