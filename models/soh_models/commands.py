"""`soh-gateway train` and `soh-gateway evaluate`."""

import json
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from importlib.util import find_spec
from pathlib import Path

from soh_gateway import Command, GatewayError, InputError, Trainer, Training

RECOMMENDED = "random-forest"


def _names(text: str) -> list[str]:
    return list(dict.fromkeys(name.strip() for name in text.split(",")))


def _setting(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"{text!r} is not like name=value")
    return name.strip(), value.strip()


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise ArgumentTypeError(f"{text!r} is not a whole number from 0 to {2**32 - 1}")
    return int(text)


def _configure_both(parser: ArgumentParser) -> None:
    parser.add_argument("dataset", type=Path, metavar="DATASET", help="a folder with dataset.toml and labels.csv")
    parser.add_argument("--method", default=RECOMMENDED, help="default: %(default)s; 'plugins' lists the trainers")
    parser.add_argument(
        "--set", type=_setting, action="append", default=[], metavar="NAME=VALUE", help="a setting of the method"
    )
    parser.add_argument("--seed", type=_seed, default=0, help="default: %(default)s")


def _prepare(options: Namespace, batteries: list[str] | None) -> tuple[Trainer, Training]:
    if missing := [name for name in ("sklearn", "skl2onnx", "onnxruntime") if find_spec(name) is None]:
        raise GatewayError(
            f"{missing[0]} is missing. Install the train extra: pip install '.[train]' in the source folder"
        )
    from soh_models.datasets import read_dataset

    trainer = options.plugins.get("trainer", options.method)
    dataset = read_dataset(options.dataset, batteries)
    return trainer, Training(
        dataset, options.plugins, dict(options.set), options.seed, lambda text: print(text, file=sys.stderr)
    )


def _configure_train(parser: ArgumentParser) -> None:
    _configure_both(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the bundle's folder")
    parser.add_argument("--batteries", type=_names, metavar="A,B", help="default: all")


def _train(options: Namespace) -> None:
    if options.out.exists() and not options.out.is_dir():
        raise InputError(f"{options.out} is a file. Name a folder with --out")
    trainer, training = _prepare(options, options.batteries)
    bundle = trainer.train(training)
    bundle.write(options.out)
    print(f"Wrote the {trainer.name} bundle to {options.out}")
    if error := bundle.card.get("error"):
        print(f"RMSE {error['rmse_points']:.2f} points on {error['validation']}")


def _configure_evaluate(parser: ArgumentParser) -> None:
    _configure_both(parser)
    parser.add_argument("--train", type=_names, metavar="A,B", help="default: all but --test")
    parser.add_argument(
        "--test", type=_names, metavar="C,D", help="default: all but --train; with neither, each in turn"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _evaluate(options: Namespace) -> None:
    trainer, training = _prepare(options, options.train + options.test if options.train and options.test else None)
    from soh_models.evaluation import evaluate, splits, table

    result = evaluate(trainer, training, splits(training.dataset, options.train, options.test))
    print(json.dumps(result) if options.json else table(result))


TRAIN = Command("train", "train a model bundle on a dataset of labelled charges", _configure_train, _train)
EVALUATE = Command("evaluate", "score a method on batteries left out of training", _configure_evaluate, _evaluate)
