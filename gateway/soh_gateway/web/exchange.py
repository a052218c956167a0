"""An HTTP request and its response as values, and the response to a request that cannot be served."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from http import HTTPStatus
from urllib.parse import urlencode

import htpy as h

from soh_gateway.report.html import document, notice

HTML, TEXT = "text/html; charset=utf-8", "text/plain; charset=utf-8"


@dataclass(frozen=True)
class HttpRequest:
    """A request. The names of `headers` are in lower case. `form` is None unless the method is POST."""

    client: str
    path: str
    query: Mapping[str, str]
    headers: Mapping[str, str]
    form: Mapping[str, str] | None = None

    @property
    def is_from_browser(self) -> bool:
        """Whether the client asks for HTML."""
        return "text/html" in self.headers.get("accept", "")


@dataclass(frozen=True)
class HttpResponse:
    """A response. `headers` are added to the ones that every response has."""

    text: str
    status: HTTPStatus = HTTPStatus.OK
    kind: str = HTML
    headers: Mapping[str, str] = field(default_factory=dict)


class RefusedError(Exception):
    """A request that is not served. The message is for whoever sent it."""

    def __init__(self, status: HTTPStatus, message: str) -> None:
        super().__init__(message)
        self.status = status


def link(page: str, battery: str, /, **more: object) -> str:
    """A relative address, so that a proxy may put the page under any path."""
    return f"{page}?{urlencode({'id': battery, **more})}"


def error_response(request: HttpRequest, status: HTTPStatus, message: str) -> HttpResponse:
    """A browser gets a page with a way back, and any other program one line of text."""
    if not request.is_from_browser:
        return HttpResponse(f"{message}\n", status, TEXT)
    start = "../" * (request.path.count("/") - 1) or "./"  # relative, like every link
    title = "Not found" if status == HTTPStatus.NOT_FOUND else "That did not work"
    body = h.header[h.h1[title]], notice("bad", message), h.nav[h.a(href=start)["Back to the first page"]]
    return HttpResponse(document(title, *body), status)
