"""Who may use the dashboard and the API: the holder of the token, and no other web page."""

import base64
import hashlib
import hmac
from contextlib import suppress
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from chargectl.config.checks import is_loopback

_COOKIE = "chargectl"
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Guard:
    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app, self._token = app, token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        await (self._refusal(Request(scope)) or self._app)(scope, receive, send_with_headers)

    def _refusal(self, request: Request) -> Response | None:
        host, origin = request.headers.get("host", ""), request.headers.get("origin")
        foreign = origin is not None and origin.partition("://")[2] != host
        foreign |= request.headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
        if request.method not in ("GET", "HEAD") and foreign:
            return JSONResponse({"error": "Commands from other web pages are refused."}, 403)
        if self._token is None:
            with suppress(ValueError):
                if is_loopback(urlsplit(f"//{host}").hostname or "localhost"):
                    return None
            # Any other name that leads here may be a web page's own, pointed at loopback.
            return JSONResponse({"error": "With no token, use the name localhost or 127.0.0.1."}, 403)
        cookie = hashlib.sha256(self._token.encode()).hexdigest()
        if request.scope["path"] == "/" and _same(request.query_params.get("token", ""), self._token):
            response = RedirectResponse("./", 303)
            response.set_cookie(_COOKIE, cookie, max_age=400 * 86400, httponly=True, samesite="lax")
            return response
        if _same(request.cookies.get(_COOKIE, ""), cookie) or _same(_presented(request), self._token):
            return None
        challenge = {"WWW-Authenticate": 'Basic realm="chargectl"'}
        return JSONResponse({"error": "Send the token, as in: Authorization: Bearer TOKEN"}, 401, challenge)


def _presented(request: Request) -> str:
    """A bearer token, or the password of a browser's own prompt."""
    scheme, _, value = request.headers.get("authorization", "").partition(" ")
    with suppress(ValueError):
        if scheme.lower() == "basic":
            return base64.b64decode(value).decode().partition(":")[2]
    return value if scheme.lower() == "bearer" else ""


def _same(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode())
