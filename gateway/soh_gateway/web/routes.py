"""From a request to its response. Pages are made from a database snapshot, never by the daemon's main thread."""

import logging
import time
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, replace
from http import HTTPStatus

from soh_gateway.api.errors import GatewayError
from soh_gateway.config import Config
from soh_gateway.store.snapshot import open_snapshot
from soh_gateway.web import forms
from soh_gateway.web.access import AccessControl
from soh_gateway.web.battery_pages import battery_page, overview, report_page
from soh_gateway.web.charge_pages import charge_page, charges_csv, charges_page, under_way_page
from soh_gateway.web.context import PageContext
from soh_gateway.web.daemon_status import Ask, StatusCache
from soh_gateway.web.depot_pages import assign_command, assign_link, assign_page
from soh_gateway.web.exchange import HttpRequest, HttpResponse, RefusedError, error_response, link
from soh_gateway.web.metrics import metrics

log = logging.getLogger(__name__)


_PAGES: dict[str, Callable[[PageContext], HttpResponse]] = {
    "/": overview,
    "/battery": battery_page,
    "/charges": charges_page,
    "/charges.csv": charges_csv,
    "/charge": charge_page,
    "/under-way": under_way_page,
    "/report": report_page,
    "/assign": assign_page,
    "/metrics": metrics,
}
_WITH_FORMS = ("/battery", "/assign")


@dataclass
class Router:
    """Answers requests. One thread makes all pages, for at most half of the time, to limit memory and load."""

    config: Config
    access: AccessControl
    ask: Ask
    estimators: Mapping[str, object]
    remark: str | None
    now: Callable[[], float]

    def __post_init__(self) -> None:
        self._status_cache = StatusCache(self.ask)
        self._maker = ThreadPoolExecutor(1, "page-maker")
        self._rested_s = 0.0
        self._last_fault: str | None = None

    def answer(self, request: HttpRequest) -> HttpResponse:
        """The response to a request. This never raises, and any thread may call it."""
        try:
            self.access.check_host(request)
            if request.path not in _PAGES or (request.form is not None and request.path not in _WITH_FORMS):
                raise RefusedError(HTTPStatus.NOT_FOUND, "There is no such page.")
            return self._page(request) if request.form is None else self._change(request)
        except RefusedError as error:
            return error_response(request, error.status, str(error))
        except GatewayError as error:
            return error_response(request, HTTPStatus.SERVICE_UNAVAILABLE, str(error))
        except CancelledError:
            return error_response(request, HTTPStatus.SERVICE_UNAVAILABLE, "The gateway is stopping.")
        except Exception as error:
            if repr(error) != self._last_fault:  # a scrape would repeat it for ever
                self._last_fault = repr(error)
                log.warning("the page %s failed: %r", request.path, error)
            text = "This page could not be made. The gateway's log has the cause."
            return error_response(request, HTTPStatus.INTERNAL_SERVER_ERROR, text)

    def _change(self, request: HttpRequest) -> HttpResponse:
        """Sends a form's command to the daemon. A refused form is shown again as it was filled in."""
        self.access.check_origin(request)
        form, battery = request.form or {}, request.query.get("id", "")
        try:
            self.access.check_token(request.client, form.get("token", ""))
            if request.path == "/assign":
                command = assign_command(form, request.query.get("session", ""))
                battery, next_page = command["battery"] or "nobody", assign_link(command["session"])
            else:
                command = forms.command_of(form, battery)
                next_page = link("battery", battery, done=command["id"])
            answer = None
            try:
                answer = self.ask({**command, "origin": "page"})
            except GatewayError as error:
                log.warning("%s", error)
            if answer is None:
                text = "The gateway has not answered. Send this again: it counts only once."
                raise RefusedError(HTTPStatus.SERVICE_UNAVAILABLE, text)
            if not answer["outcome"]["ok"]:
                raise RefusedError(HTTPStatus.UNPROCESSABLE_ENTITY, forms.explain_error(answer["outcome"]["error"]))
        except RefusedError as error:
            return replace(self._page(request, str(error)), status=error.status)
        log.info("%s: %s %s came from the page, at %s", battery, command["command"], command["id"], request.client)
        return HttpResponse("", HTTPStatus.SEE_OTHER, headers={"Location": next_page})

    def _page(self, request: HttpRequest, refusal: str | None = None) -> HttpResponse:
        status = self._status_cache.status()

        def make() -> HttpResponse:
            time.sleep(max(0, self._rested_s - time.monotonic()))
            began_s = time.thread_time()
            try:
                with open_snapshot(self.config.state_dir) as db:
                    db.execute("pragma cache_size = -64")  # in KiB: a page reads little twice
                    is_read_only, remark = self.access.is_read_only, self.remark
                    context = PageContext(
                        self.config, self.estimators, db, request, status, self.now(), is_read_only, remark, refusal
                    )
                    return _PAGES[request.path](context)
            finally:
                self._rested_s = time.monotonic() + time.thread_time() - began_s

        return self._maker.submit(make).result()

    def close(self) -> None:
        """Drops the pages that are still to be made."""
        self._maker.shutdown(cancel_futures=True)
