"""A request and its response, as values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from http import HTTPStatus
from urllib.parse import urlencode

HTML, TEXT = "text/html; charset=utf-8", "text/plain; charset=utf-8"


@dataclass(frozen=True)
class Request:
    """The names of `headers` are in lower case. `form` is None unless the method is POST."""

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
class Response:
    """`headers` are those beside the ones that every response has."""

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
