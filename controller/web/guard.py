"""Which requests reach the routes: those with the token, from no other web page, and not too many at once."""

import base64
import hashlib
import hmac
from contextlib import suppress
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from chargectl.config.checks import is_loopback

_COOKIE_S = 400 * 86400  # the longest that browsers keep one
_MOST_REQUESTS = 400  # each may hold a whole status in memory
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
    # A daemon that thaws would close a kept connection as idle, with a stop still unread in it.
    "Connection": "close",
}


class AccessGuard:
    def __init__(self, app: ASGIApp, token: str, *, is_open: bool) -> None:
        """If it `is_open`, a request with no token passes too. Its scope's `has_token` is then false."""
        self._app, self._token, self._is_open = app, token, is_open

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        await (self._refusal(Request(scope)) or self._app)(scope, receive, send_with_headers)

    def _refusal(self, request: Request) -> Response | None:
        host = request.headers.get("host", "")
        if request.method not in ("GET", "HEAD") and _from_another_page(request.headers):
            return JSONResponse({"error": "Commands from other web pages are refused."}, 403)
        # Browsers share a host's cookies between its ports, so each token's has a name of its own.
        cookie = _digest(self._token)
        name = f"chargectl-{_digest(cookie)[:8]}"
        if request.scope["path"] == "/" and _same(request.query_params.get("token", ""), self._token):
            response = RedirectResponse("./", 303)
            response.set_cookie(name, cookie, max_age=_COOKIE_S, httponly=True, samesite="lax")
            return response
        has_cookie = _same(request.cookies.get(name, ""), cookie)
        request.scope["has_token"] = has_cookie or _same(_presented(request), self._token)
        if request.scope["has_token"]:
            return None
        if self._is_open:
            with suppress(ValueError):
                if is_loopback(urlsplit(f"//{host}").hostname or "localhost"):
                    return None
            # Any other name that leads here may be a web page's own, pointed at loopback.
            return JSONResponse({"error": "With no token, use the name localhost or 127.0.0.1."}, 403)
        challenge = {"WWW-Authenticate": 'Basic realm="chargectl"'}
        return JSONResponse({"error": "Send the token, as in: Authorization: Bearer TOKEN"}, 401, challenge)


def _from_another_page(headers: Headers) -> bool:
    """Whether another web page sent this request. A page on another port of the same host counts too."""
    site, origin, host = headers.get("sec-fetch-site"), headers.get("origin"), headers.get("host", "")
    if site not in (None, "none", "same-origin"):
        return True
    if origin is None:  # a browser sends one with every command
        return False
    try:
        page, ours = urlsplit(origin), urlsplit(f"//{host}")
        if not page.hostname or page.hostname != ours.hostname:
            return True
        if ours.port is not None or ("x-forwarded-for" not in headers and page.port is None):
            return page.port != ours.port
    except ValueError:
        return True
    # A proxy has dropped our port from Host. Browsers vouch for a page only over TLS or loopback. Elsewhere
    # the dashboard's own header does: another page would need a CORS preflight to send it, and gets none.
    return site != "same-origin" and headers.get("x-requested-with") != "chargectl"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _presented(request: Request) -> str:
    """A bearer token, or the password of a browser's own prompt."""
    scheme, _, value = request.headers.get("authorization", "").partition(" ")
    with suppress(ValueError):
        if scheme.lower() == "basic":
            return base64.b64decode(value).decode().partition(":")[2]
    return value if scheme.lower() == "bearer" else ""


def _same(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode())


class Throttle:
    """Stops and holds are exempt. uvicorn's own limit would refuse one that had queued behind many polls."""

    def __init__(self, app: ASGIApp) -> None:
        self._app, self._in_progress = app, 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        if self._in_progress >= _MOST_REQUESTS and scope["path"] not in ("/api/stop", "/api/hold"):
            app = JSONResponse({"error": "Too many requests are waiting. Try again."}, 503)
        self._in_progress += 1
        try:
            await app(scope, receive, send)
        finally:
            self._in_progress -= 1
