"""What a visitor can take along: the report, and the charges as CSV."""

import io
from dataclasses import replace
from http import HTTPStatus

import htpy as h

from soh_gateway.api.errors import InputError
from soh_gateway.report.html import notice
from soh_gateway.report.printable import render_report
from soh_gateway.report.spreadsheet import write_csv
from soh_gateway.report.tables import TABLES
from soh_gateway.report.verdict import read_threshold
from soh_gateway.web.context import Visit
from soh_gateway.web.exchange import RefusedError, Response, link


def report_page(visit: Visit) -> Response:
    """As `report` writes it, under a form to choose the threshold."""
    dossier, text = visit.dossier(), visit.request.query.get("threshold", "").strip()
    form = h.form(action="report")[
        h.input(type="hidden", name="id", value=dossier.battery.id),
        h.label["Warranty threshold, %", h.input(name="threshold", value=text, inputmode="decimal")],
        h.button(".plain")["Apply"],
    ]
    nav = [form, h.a(href=link("battery", dossier.battery.id))["Back to the battery"]]
    try:
        threshold = read_threshold(text) if text else None
    except InputError as error:
        message = f"The threshold {error}."
        if not visit.request.is_from_browser:
            raise RefusedError(HTTPStatus.BAD_REQUEST, message) from None
        return replace(visit.page("report", None, notice("bad", message), h.nav[nav]), status=HTTPStatus.BAD_REQUEST)
    return Response(render_report(dossier, visit.config.gateway, visit.now_s, threshold, visit.remark, nav))


def charges_csv(visit: Visit) -> Response:
    """As in `export --csv`."""
    (heads, rows), dossier, text = TABLES["charges"], visit.dossier(), io.StringIO()
    write_csv(text, heads, rows(dossier))
    name = {"Content-Disposition": f'attachment; filename="{dossier.battery.id}-charges.csv"'}
    return Response(text.getvalue(), kind="text/csv; charset=utf-8", headers=name)
