"""Who may look, and who may change something. There is no cookie, so a browser adds no authority by itself."""

import hashlib
import hmac
import ipaddress
import socket
import threading
import time
from collections import deque
from http import HTTPStatus
from urllib.parse import urlsplit

from soh_gateway.config.network import WebConfig
from soh_gateway.web.exchange import HttpRequest, RefusedError

TRIES, TRIES_OF_ALL, TRIES_WITHIN_S = 10, 100, 60


class AccessControl:
    """Checks requests, and raises RefusedError for a bad one. Without a `token`, nothing can be changed."""

    def __init__(self, web: WebConfig, token: str | None) -> None:
        self.is_read_only = token is None
        self._token = _digest(token or "")
        own = socket.gethostname()
        self._listed = {_host(name) for name in web.hosts} - {""}
        self._names = self._listed | {_host(name) for name in ("localhost", web.host, own, f"{own}.local")} - {""}
        self._wrong: deque[tuple[float, str]] = deque(maxlen=TRIES_OF_ALL)
        self._lock = threading.Lock()

    def check_host(self, request: HttpRequest) -> None:
        """Refuses an unknown host name: another site could point its name here, and then read the page."""
        name = _host(request.headers.get("host", "localhost"))
        if name not in self._names and not _is_address(name):
            raise RefusedError(
                HTTPStatus.MISDIRECTED_REQUEST,
                f"This gateway is not known as {name[:70]!r}. Use its IP address, or add the name to hosts in [web].",
            )

    def check_origin(self, request: HttpRequest) -> None:
        """Refuses a form from another site. Programs name no site, and need only the token."""
        headers = request.headers
        if "sec-fetch-site" in headers:  # sent over HTTPS and to loopback only
            is_own = headers["sec-fetch-site"] in ("same-origin", "none")
        elif "origin" in headers:
            origin = headers["origin"].partition("://")[2]
            is_own = origin == headers.get("host") or _host(origin) in self._listed
        else:
            is_own = True
        if not is_own:
            raise RefusedError(HTTPStatus.FORBIDDEN, "This form came from another site, so nothing was changed.")

    def check_token(self, client: str, token: str) -> None:
        """Refuses a wrong token. Guesses are limited for each address, and for all together."""
        if self.is_read_only:
            raise RefusedError(HTTPStatus.FORBIDDEN, "The page is read-only. Set token_file in [web] to allow changes.")
        with self._lock:
            now_s = time.monotonic()
            recent = [address for time_s, address in self._wrong if now_s - time_s < TRIES_WITHIN_S]
            if recent.count(client) >= TRIES or len(recent) >= TRIES_OF_ALL:
                raise RefusedError(HTTPStatus.TOO_MANY_REQUESTS, "Too many wrong tokens. Wait a minute.")
            if not hmac.compare_digest(_digest(token), self._token):
                self._wrong.append((now_s, client))
                raise RefusedError(HTTPStatus.FORBIDDEN, "The token is wrong, so nothing was changed.")


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.strip().encode()).digest()


def _host(authority: str) -> str:
    try:
        return (urlsplit(f"//{authority}").hostname or "").removesuffix(".")
    except ValueError:
        return ""


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
