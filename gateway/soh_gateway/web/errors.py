"""The response to a request that cannot be served."""

from http import HTTPStatus

import htpy as h

from soh_gateway.report.html import document, notice
from soh_gateway.web.exchange import TEXT, Request, Response


def error_response(request: Request, status: HTTPStatus, message: str) -> Response:
    """A browser gets a page with a way back, and any other program one line of text."""
    if not request.is_from_browser:
        return Response(f"{message}\n", status, TEXT)
    start = "../" * (request.path.count("/") - 1) or "./"  # relative, like every link
    title = "Not found" if status == HTTPStatus.NOT_FOUND else "That did not work"
    body = h.header[h.h1[title]], notice("bad", message), h.nav[h.a(href=start)["Back to the first page"]]
    return Response(document(title, *body), status)
