"""`soh-gateway train` and `soh-gateway evaluate`."""

import json
import os
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from importlib.util import find_spec
from pathlib import Path

from soh_gateway import Calibration, Command, GatewayError, InputError, Training
from soh_models.options import positive, progress, whole

RECOMMENDED = "any-window"
NARROW_POINTS = 10.0  # over a smaller range of SOH, batteries differ as much by chance as by age


def _names(text: str) -> list[str]:
    return list(dict.fromkeys(name.strip() for name in text.split(",")))


def _setting(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"{text!r} is not like name=value")
    return name.strip(), value.strip()


def _page(text: str) -> Path:
    """Checked now, since an evaluation may take long."""
    path = Path(text)
    if path.suffix.lower() not in (".html", ".htm") or path.is_dir():
        raise ArgumentTypeError(f"{text!r} is not a file's name that ends in .html")
    if not path.parent.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise ArgumentTypeError(f"{text!r} cannot be written; its folder must exist and allow it")
    return path


def _configure_both(parser: ArgumentParser) -> None:
    parser.add_argument(
        "dataset", nargs="+", type=Path, metavar="DATASET", help="a folder with dataset.toml; several are put together"
    )
    parser.add_argument(
        "--set", type=_setting, action="append", default=[], metavar="NAME=VALUE", help="a setting of the method"
    )
    parser.add_argument("--seed", type=whole(0), default=0, help="default: %(default)s")


def _prepare(options: Namespace, batteries: list[str] | None) -> Training:
    if missing := [name for name in ("sklearn", "skl2onnx", "onnxruntime", "matplotlib") if find_spec(name) is None]:
        raise GatewayError(
            f"{missing[0]} is missing. Install the train extra: pip install '.[train]' in the source folder"
        )
    from soh_models.data.datasets import read_dataset

    dataset = read_dataset(options.dataset, batteries, progress)
    return Training(dataset, options.plugins, dict(options.set), options.seed, progress)


def _configure_train(parser: ArgumentParser) -> None:
    _configure_both(parser)
    parser.add_argument("--method", default=RECOMMENDED, help="default: %(default)s; 'plugins' lists the trainers")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the bundle's folder")
    parser.add_argument("--batteries", type=_names, metavar="A,B", help="default: all")


def _train(options: Namespace) -> None:
    if options.out.exists() and not options.out.is_dir():
        raise InputError(f"{options.out} is a file. Name a folder with --out")
    trainer = options.plugins.get("trainer", options.method)
    bundle = trainer.train(_prepare(options, options.batteries))
    bundle.write(options.out)
    print(f"Wrote the {trainer.name} bundle to {options.out}")
    if error := bundle.card.get("error"):
        print(f"RMSE {error['rmse_points']:.2f} points on {error['validation']}")
    if soh_range := bundle.card.get("data", {}).get("soh_percent"):
        _describe_range(*soh_range)


def _describe_range(low: float, high: float) -> None:
    print(f"It was trained on SOH from {low:.1f} to {high:.1f} %, and cannot measure a pack beyond that")
    if high - low < NARROW_POINTS:
        print(
            f"warning: a range of {high - low:.1f} points of SOH is too narrow to learn from, so the model may "
            f"decline every charge. Add tested batteries, weak ones too, until they span {NARROW_POINTS:g} points",
            file=sys.stderr,
        )


def _configure_evaluate(parser: ArgumentParser) -> None:
    _configure_both(parser)
    parser.add_argument(
        "--method",
        type=_names,
        action="extend",
        metavar="M,N",
        help=f"one method, or several to compare; --set M.NAME=VALUE is for M alone; default: {RECOMMENDED}",
    )
    parser.add_argument("--train", type=_names, metavar="A,B", help="default: all but --test")
    parser.add_argument(
        "--test", type=_names, metavar="C,D", help="default: all but --train; with neither, each in turn"
    )
    parser.add_argument(
        "--label-noise",
        choices=("ma", "ma-paper"),
        help="on training labels: 5 %% outliers, and the rest off by -5 to 5 points (ma) or 0 to 10 (ma-paper)",
    )
    parser.add_argument(
        "--calibrate-every",
        type=whole(2),
        metavar="N",
        help="give the true capacity with a test battery's first charge and every Nth after it; those are not scored",
    )
    parser.add_argument("--calibrate-first", type=whole(1), metavar="N", help="likewise, with its first N charges")
    parser.add_argument(
        "--uncertainty-percent",
        type=positive,
        default=Calibration.uncertainty_percent,
        metavar="X",
        help="stated with those capacities, as in 'calibrate'; default: %(default)s",
    )
    parser.add_argument("--report", type=_page, metavar="FILE.html", help="also draw the results in this file")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _evaluate(options: Namespace) -> None:
    methods = dict.fromkeys(options.method or [RECOMMENDED])
    trainers = [options.plugins.get("trainer", method) for method in methods]
    for name, _ in options.set:
        if "." in name and name.partition(".")[0] not in methods:
            raise InputError(f"--set: {name} is for a method that is not evaluated. Add it to --method")
    training = _prepare(options, options.train + options.test if options.train and options.test else None)
    from soh_models.evaluation.comparison import Conditions, as_text, compare, splits

    conditions = Conditions(
        options.label_noise, options.calibrate_every, options.calibrate_first, options.uncertainty_percent
    )
    comparison = compare(trainers, training, splits(training.dataset, options.train, options.test), conditions)
    print(json.dumps(comparison.as_json()) if options.json else as_text(comparison), flush=True)
    if options.report:
        from soh_models.evaluation.report import as_html

        options.report.write_text(as_html(comparison, training), "utf-8", errors="replace")
        progress(f"wrote {options.report}")


TRAIN = Command("train", "train a model bundle on a dataset of labelled charges", _configure_train, _train)
EVALUATE = Command("evaluate", "score methods on batteries left out of training", _configure_evaluate, _evaluate)
