"""The routes. docs/interfaces.md describes them."""

import asyncio
import json
from pathlib import Path
from typing import Any

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp

from chargectl.config.errors import Fault, InputError
from chargectl.controller.daemon.api.operator import Operator
from chargectl.controller.daemon.api.requests import parse_request
from chargectl.controller.report.words import SCALES
from chargectl.controller.web.callers import caller_of
from chargectl.controller.web.guard import AccessGuard, Throttle
from chargectl.controller.web.layout import layout
from chargectl.controller.web.metrics import CONTENT_TYPE, render
from chargectl.drivers.callers import Stalls
from chargectl.drivers.telemetry.payload import BadPayload, parse

_LONGEST_BODY = 65536  # bytes, the same limit as for an MQTT payload
NEEDS_TOKEN = (
    "That needs the token. Open the link that ctl status gives, or send: Authorization: Bearer TOKEN"
)
SCALES_JS = f"export const SCALES = {json.dumps(SCALES)};"


def make_app(operator: Operator, token: str, stalls: Stalls, *, is_open: bool) -> ASGIApp:
    """If it `is_open`, reading, stopping and holding off need no token."""

    async def healthz(request: Request) -> Response:
        return JSONResponse({"ok": operator.alive}, 200 if operator.alive else 503)

    def why(request: Request) -> Response:
        name, period = request.query_params.get("id", ""), request.query_params.get("period")
        if period is not None and not (period.isdecimal() and len(period) < 18):
            raise InputError("period should be a period's number.")
        return JSONResponse({"id": name, "why": operator.why(name, None if period is None else int(period))})

    async def command(request: Request) -> Response:
        name = request.scope["path"].rpartition("/")[2]
        details = await _body(request) if name == "hold" else {}
        order = details | {"command": name, "by": "the dashboard or the API"}
        if not request.scope["has_token"] and parse_request(order).permits:
            return JSONResponse({"error": NEEDS_TOKEN}, 403)
        async with caller_of(request, stalls) as caller:
            if name == "stop":  # not on Starlette's threads, which polls can use up
                return JSONResponse(await asyncio.to_thread(operator.carry_out, order, caller))
            return JSONResponse(await run_in_threadpool(operator.carry_out, order, caller))

    async def refuse(request: Request, error: Exception) -> Response:
        return JSONResponse({"error": str(error)}, 503 if isinstance(error, Fault) else 400)

    routes = [
        Route("/healthz", healthz),
        Route("/metrics", lambda request: Response(render(operator.status()), media_type=CONTENT_TYPE)),
        Route("/api/status", lambda request: JSONResponse(operator.status())),
        Route("/api/layout", lambda request: JSONResponse(layout(operator.testbed))),
        Route(
            "/api/history",
            lambda request: JSONResponse(operator.history.rows(request.query_params.get("sensor"))),
        ),
        Route("/api/why", why),
        *(Route(f"/api/{name}", command, methods=["POST"]) for name in ("stop", "resume", "hold")),
        Route("/scales.js", lambda request: Response(SCALES_JS, media_type="text/javascript")),
        Mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True)),
    ]
    handlers = dict.fromkeys((InputError, Fault, BadPayload, ClientDisconnect), refuse)
    return AccessGuard(
        Throttle(Starlette(routes=routes, exception_handlers=handlers)), token, is_open=is_open
    )


async def _body(request: Request) -> dict[str, Any]:
    body = b""
    async for chunk in request.stream():
        if len(body := body + chunk) > _LONGEST_BODY:
            raise InputError(f"The body is over the limit of {_LONGEST_BODY} bytes.")
    document = parse(body)
    return document if isinstance(document, dict) else {}
