"""A table with a column that says whose each row is must not mix batteries."""

from typing import TYPE_CHECKING

from soh_gateway.sources.tabular.numbers import is_missing

if TYPE_CHECKING:
    from soh_gateway.sources.table import Rows


class OneOwner:
    """Remembers the name in each such column."""

    def __init__(self) -> None:
        self._names: dict[str, str] = {}

    def check(self, rows: "Rows") -> None:
        """Raises InputError at the first row with another name."""
        for column in rows.cells.keys() & {"whose rows", "battery"}:
            for cell in dict.fromkeys(rows.cells[column]):
                if not is_missing(cell) and (first := self._names.setdefault(column, cell.strip())) != cell.strip():
                    rows.fail(
                        rows.cells[column].index(cell),
                        f"this row is of {cell[:40]!r}, and others of {first[:40]!r}. Save each battery's rows apart",
                    )
