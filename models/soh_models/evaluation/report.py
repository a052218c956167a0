"""A comparison as one HTML file that needs nothing else."""

import base64
from collections.abc import Iterator
from html import escape

from soh_gateway import Training
from soh_models.data.datasets import subset
from soh_models.evaluation import ic_curves, plots
from soh_models.evaluation.comparison import Comparison, scores
from soh_models.evaluation.tables import Table, method_table, notes, score_table

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 76em; margin: 2em auto; padding: 0 1em; color: #222 }
img { width: 100% }
div { overflow-x: auto }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
th, td { padding: .2em .8em; text-align: right; border-bottom: 1px solid #ddd; white-space: nowrap }
th:first-child, td:first-child { text-align: left }
"""
_KEY = (
    "Every battery was left out of the training of the model that estimates it. RMSE, MAE and maximum are in SOH "
    "points. REP is a battery's RMSE over the range of its SOH. Coverage is the share of truths within the 90 % "
    "interval. The time is the median for one estimate, with its features."
)


def as_html(comparison: Comparison, training: Training) -> str:
    """The whole page."""
    title = escape(f"{', '.join(comparison.answers)} on {comparison.dataset.name}")
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n<h1>{title}</h1>\n"
        + "\n".join(_body(comparison, training))
        + "\n</html>\n"
    )


def _body(comparison: Comparison, training: Training) -> Iterator[str]:
    dataset, answers = comparison.dataset, comparison.answers
    settings = "".join(f", {name}={value}" for name, value in training.settings.items())
    origin = f"Data: {dataset.credit}. Licence: {dataset.licence}. Settings: seed {comparison.seed}{settings}."
    yield _table(method_table(comparison))
    yield from (f"<p>{escape(text)}</p>" for text in (*notes(comparison), _KEY, origin))
    yield _image(plots.overview(answers), "All estimates against the truth, and each method's errors")
    feature, names = training.plugins.get("feature", ic_curves.FEATURE), next(iter(answers.values()))
    for number, name in enumerate(names, 1):
        training.progress(f"drawing battery {number} of {len(names)}: {name}")
        lives = {method: own[name] for method, own in answers.items()}
        curves = ic_curves.curves_over_life(subset(dataset, [name]), feature)
        yield f"<h2>{escape(name)}</h2>"
        yield _image(plots.battery(lives, curves), f"Estimates, errors and incremental capacity curves of {name}")
        yield _table(score_table("method", [(method, scores([life])) for method, life in lives.items()]))


def _table(table: Table) -> str:
    rows = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th", *["td"] * len(table)], table, strict=False)
    )
    return "<div><table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table></div>"


def _image(png: bytes, text: str) -> str:
    return f'<img alt="{escape(text)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
