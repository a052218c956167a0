"""Measures every row, and writes the table into docs/accuracy.md."""

import sys
from concurrent.futures import ThreadPoolExecutor

from benchmarks.reproduce import li, ma, oji, she, shu, trackers
from benchmarks.reproduce.common import DATA, ROOT, Row

PAGE = ROOT / "docs" / "accuracy.md"
BEGIN, END = "<!-- make reproduce writes from here -->\n", "<!-- to here -->\n"
PAPERS = {"Li": li, "She": she, "Ma": ma, "Shu": shu, "Oji: summary values": oji, "Oji: trackers": trackers}
HEAD = "| Method | Data | The paper | Ours | Answered | Coverage |\n| --- | --- | --- | --- | --- | --- |\n"


def _line(row: Row) -> str:
    shares = ("" if share is None else f"{share:.2f}" for share in (row.answered, row.coverage))
    return f"| {' | '.join([row.method, row.data, row.paper.strip('-'), row.ours, *shares])} |\n"


def _section(title: str) -> str:
    text = f"| **{title}** | | | | | |\n" + "".join(map(_line, PAPERS[title].rows()))
    print(text, flush=True)
    return text


def main() -> None:
    """Nothing is written unless every row was measured."""
    if not DATA.is_dir():
        sys.exit(f"{DATA} is not there. Name the folder of real data in SOH_DATA")
    with ThreadPoolExecutor(2) as pool:  # the work is in subprocesses
        table = HEAD + "".join(pool.map(_section, PAPERS))
    before, rest = PAGE.read_text().split(BEGIN)
    PAGE.write_text(f"{before}{BEGIN}\n{table}\n{END}{rest.split(END)[1]}")


if __name__ == "__main__":
    main()
