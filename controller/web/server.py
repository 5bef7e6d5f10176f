"""The HTTP server, on a thread of its own. A taken port is a fault that is retried, never an error."""

import logging
import socket
import sys
import threading
from pathlib import Path
from typing import Any

from chargectl.config.errors import InputError
from chargectl.config.schema import Http, split_address
from chargectl.config.secrets import read_secret
from chargectl.controller.daemon.api.operator import Operator
from chargectl.controller.report.fault_kinds import FaultKind, Faults
from chargectl.controller.web.token import own_token
from chargectl.drivers.callers import Stalls

log = logging.getLogger(__name__)

_RETRY_S = 2.0  # between tries of a port that is taken
_STALL_S = 0.3  # This is three of uvicorn's ticks, so a longer gap means that the server was held up.


def _listen_on(host: str, port: int) -> socket.socket:
    return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)


class Server:
    def __init__(self, settings: Http, token_file: Path | None = None) -> None:
        """Unless the settings name a token, we keep one of our own in `token_file`."""
        self._listen, self._token_file, off = settings.listen, token_file, settings.listen == "off"
        self._token = None if off else read_secret(settings.token_file, settings.token_env)
        self.link: str | None = None  # with our own token, so it is only for an operator's eyes
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None
        self._server: Any = None
        self._fault: str | None = None

    def serves_like(self, other: "Server") -> bool:
        return (self._listen, self._token) == (other._listen, other._token)

    def refuse_if_port_taken(self, running: Http) -> None:
        """Refuse a reload onto a taken port, which would lose a working dashboard and its stop button."""
        old, new = running.listen, self._listen
        if new in ("off", old):
            return
        host, port = split_address(new)
        is_ours = old != "off" and port == split_address(old)[1]  # then only the host can be tried
        try:
            _listen_on(host, 0 if is_ours else port).close()
        except OSError as error:
            cause = str(error.strerror).split(" (")[0]
            raise InputError(
                f"There can be no dashboard on {new}: {cause}. Free that port, or change [http] listen."
            ) from None

    def faults(self) -> Faults:
        return {(FaultKind.HTTP, ""): self._fault} if self._fault else {}

    def start(self, operator: Operator) -> None:
        if self._listen != "off":
            self._thread = threading.Thread(target=self._run, args=[operator], name="http", daemon=True)
            self._thread.start()

    def close(self) -> None:
        self._closing.set()
        if self._server:
            self._server.should_exit = self._server.force_exit = True
        if self._thread:
            self._thread.join(1)

    def _run(self, operator: Operator) -> None:
        (host, port), token = split_address(self._listen), self._token or own_token(self._token_file)
        while not self._closing.is_set():
            try:
                with _listen_on(host, port) as listener:
                    self._fault = None
                    as_written = self._listen.rpartition(":")[0]  # an IPv6 host keeps its brackets
                    address = f"http://{as_written}:{listener.getsockname()[1]}/"
                    self.link = address if self._token else f"{address}?token={token}"
                    # A log that is not a terminal may be read by others, as the journal is.
                    shown = self.link if sys.stderr.isatty() else f"{address} (ctl status gives its link)"
                    log.info("the dashboard is at %s", shown)
                    self._serve(operator, listener, token)
            except (OSError, ValueError) as error:
                cause = getattr(error, "strerror", None) or error
                self._fault = (
                    f"no dashboard on {self._listen}: {str(cause).split(' (')[0]}. Free that port, "
                    "or change [http] listen"
                )
            self._closing.wait(_RETRY_S)

    def _serve(self, operator: Operator, listener: socket.socket, token: str) -> None:
        import uvicorn  # slow to import, so not before the boards are being switched off

        from chargectl.controller.web.app import make_app

        stalls = Stalls(longer_than_s=_STALL_S)

        class Watched(uvicorn.Server):
            async def on_tick(self, counter: int) -> bool:
                stalls.beat()
                return await super().on_tick(counter)

        logging.getLogger("uvicorn").setLevel(logging.ERROR)
        settings = uvicorn.Config(
            make_app(operator, token, stalls, is_open=not self._token),
            log_config=None, access_log=False, lifespan="off", ws="none", server_header=False,
            proxy_headers=False,
        )  # fmt: skip
        self._server = Watched(settings)
        if not self._closing.is_set():
            self._server.run([listener])
