"""The page's socket and threads. They sleep until a client comes, and clients can take only so much."""

import base64
import contextlib
import hashlib
import io
import logging
import socket
import threading
import time
from collections.abc import Callable, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qsl

from soh_gateway.config import Config
from soh_gateway.config.network import WebConfig
from soh_gateway.config.secret_files import read_secret
from soh_gateway.listener import Listener
from soh_gateway.report.html import STYLE
from soh_gateway.web.access import AccessControl
from soh_gateway.web.daemon_status import Ask
from soh_gateway.web.exchange import HttpRequest, HttpResponse, error_response
from soh_gateway.web.routes import Router

MOST_CLIENTS = 24
LARGEST_REQUEST, LARGEST_FORM = 65_536, 16_384
REQUEST_S, RESPONSE_S = 10, 60  # for the whole of each, however it trickles
RETRY_S = 15
SHORT_TOKEN = 12
_STYLE_HASH = base64.b64encode(hashlib.sha256(STYLE.encode()).digest()).decode()
_HEADERS = {
    "Content-Security-Policy": f"default-src 'none'; style-src 'sha256-{_STYLE_HASH}'; img-src data:; "
    "form-action 'self'; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}

log = logging.getLogger(__name__)


class PageServer:
    """Serves until `close`. `ask` takes a request to the daemon. `remark` stands on every page.

    An address that cannot be had, as before the network is up, is tried again: `error` says why.
    """

    def __init__(
        self,
        config: Config,
        web: WebConfig,
        ask: Ask,
        estimators: Mapping[str, object],
        remark: str | None = None,
        now: Callable[[], float] = time.time,
    ) -> None:
        token = read_secret(web.token_file, "token_file in [web]") if web.token_file else None
        if token and len(token.strip()) < SHORT_TOKEN:
            log.warning("the page's token is easy to guess. Use %d characters or more", SHORT_TOKEN)
        self._router = Router(config, AccessControl(web, token), ask, estimators, remark, now)
        self.url = f"http://[{web.host}]:{web.port}/" if ":" in web.host else f"http://{web.host}:{web.port}/"
        self.error: str | None = None
        self._web = web
        self._is_closed = threading.Event()
        self._listener = self._listen()
        self._thread = threading.Thread(target=self._run, name="page", daemon=True)
        self._thread.start()

    def fault(self) -> str | None:
        """Why the page has stopped for good, if it has."""
        return None if self._thread.is_alive() else "the page's thread has ended"

    def _listen(self) -> Listener | None:
        host = self._web.host
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            listening = socket.create_server((host, self._web.port), family=family, dualstack_ipv6=host == "::")
        except (OSError, ValueError, TypeError) as error:
            if self.error is None:
                self.error = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
                log.warning("the page cannot listen at %s (%s). Check listen in [web]", self.url, self.error)
            return None
        self.error = None
        log.info("the page is at %s", self.url)
        return Listener(listening, self._serve, MOST_CLIENTS)

    def _run(self) -> None:
        while self._listener is None:
            if self._is_closed.wait(RETRY_S):
                return
            self._listener = self._listen()
        self._listener.run()

    def _serve(self, connection: socket.socket, address: tuple[str, int], listener: Listener) -> None:
        with contextlib.suppress(OSError):
            _Handler(connection, address, listener, self._router)

    def close(self) -> None:
        """Stops listening."""
        self._is_closed.set()
        if self._listener:
            self._listener.close()
        self._router.close()


class _Incoming(io.RawIOBase):
    """A request, which is cut off once it has taken too long or grown too large."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._deadline_s = time.monotonic() + REQUEST_S
        self._left = LARGEST_REQUEST

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if (left_s := self._deadline_s - time.monotonic()) <= 0 or self._left <= 0:
            raise TimeoutError
        self._connection.settimeout(left_s)
        count = self._connection.recv_into(buffer)
        self._left -= count
        return count


class _Handler(BaseHTTPRequestHandler):
    """One request for each connection."""

    def __init__(self, connection: socket.socket, address: tuple[str, int], listener: Listener, router: Router) -> None:
        self._router = router
        super().__init__(connection, address, listener)

    def setup(self) -> None:
        super().setup()
        self.rfile.close()
        self.rfile = io.BufferedReader(_Incoming(self.connection))

    def version_string(self) -> str:
        return "soh-gateway"

    def log_message(self, format: str, *args: Any) -> None:
        """A scrape every few seconds would wear the card."""

    def do_GET(self) -> None:
        self._answer(None)

    do_HEAD = do_GET

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        if not length.isdecimal() or len(length) > 9 or int(length) > LARGEST_FORM:
            text = f"The form is too long, or has no Content-Length. The limit is {LARGEST_FORM} bytes."
            self._send(error_response(self._request(None), HTTPStatus.REQUEST_ENTITY_TOO_LARGE, text))
        elif len(body := self.rfile.read(int(length))) == int(length):  # half a number is another number
            self._answer(dict(parse_qsl(body.decode(errors="replace"))))

    def _answer(self, form: dict[str, str] | None) -> None:
        self._send(self._router.answer(self._request(form)))

    def _request(self, form: dict[str, str] | None) -> HttpRequest:
        path, _, query = self.path.partition("?")
        headers = {name.lower(): value for name, value in self.headers.items()}
        return HttpRequest(self.client_address[0], path, dict(parse_qsl(query)), headers, form)

    def _send(self, response: HttpResponse) -> None:
        body = response.text.encode(errors="replace")
        self.connection.settimeout(RESPONSE_S)
        self.send_response(response.status)
        own = {"Content-Type": response.kind, "Content-Length": str(len(body)), **response.headers}
        for name, value in (_HEADERS | own).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)
