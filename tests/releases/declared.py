"""Prints, as JSON, what the importable soh_gateway declares. It knows no private module, so it runs on any release."""

import argparse
import ast
import inspect
import json
import re
import runpy
import sys
from contextlib import redirect_stdout, suppress
from importlib.util import find_spec
from io import StringIO
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import soh_gateway

PACKAGES = [Path(find_spec(name).origin).parent for name in ("soh_gateway", "soh_plugins", "soh_models")]
KINDS = ("protocol", "feature", "estimator", "runtime", "model", "tracker", "trainer", "command")
SAMPLE_ARGUMENTS = ("text", "0", "-1", "7", "1.5", "a=b", "a,b", "2024-01-01", "2024-01-01T20:00:00Z")
SPECIAL_METHODS = ("__len__", "__getitem__", "__iter__", "__call__")


def command_line(*words):
    """Runs a command in this process, and returns its exit status."""
    with patch.object(sys, "argv", ["soh-gateway", *words]), redirect_stdout(StringIO()):
        try:
            runpy.run_module("soh_gateway", run_name="__main__")
        except SystemExit as end:
            return end.code


def signature(function):
    parameters = [one for one in inspect.signature(function).parameters.values() if not re.match("_|self$", one.name)]
    found = {"at most": []}
    for position, one in enumerate(parameters):
        if one.kind in (one.VAR_POSITIONAL, one.VAR_KEYWORD):
            found[one.kind.description] = {}
            continue
        found[one.name] = facts = {} if one.kind is one.KEYWORD_ONLY else {"position": position}
        if one.kind is not one.POSITIONAL_ONLY:
            facts["by keyword"] = True
        if one.default is one.empty:
            found["at most"].append(f"requires {one.name}")
        else:
            is_plain = isinstance(one.default, str | int | float | tuple | None)
            facts["default"] = repr(one.default) if is_plain else "an object"
    return found


def public_class(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("soh_gateway")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    found = {
        "bases": [b.__name__ for b in cls.__mro__[1:] if b.__name__ in soh_gateway.__all__ or b is Exception],
        "at most": [f"a subclass must define {name}" for name in sorted(getattr(cls, "__abstractmethods__", ()))],
    }
    if not issubclass(cls, Exception):
        found["()"] = signature(cls)
    for name in sorted(name for name in names if name[0] != "_" or name in SPECIAL_METHODS):
        member = getattr(cls, name, None)
        found[name] = {"()": signature(member)} if inspect.isfunction(member) or inspect.ismethod(member) else {}
    return found


def public_name(value):
    if inspect.isclass(value) and value.__module__.startswith("soh_gateway"):
        return public_class(value)
    if inspect.isfunction(value):
        return {"()": signature(value)}
    return {"value": value} if isinstance(value, int | str) else {}


def hooks():
    """Those that are called, with the argument names that the manual gives."""
    called = []

    def hook(name):
        return soh_gateway.hookimpl(lambda register: called.append(name))

    probe = type("Probe", (), {f"register_{kind}s": staticmethod(hook(f"register_{kind}s")) for kind in KINDS})
    plugins = soh_gateway.Plugins(probe)
    for kind in KINDS:
        plugins.all(kind)
    return called


def built_in_plugins():
    plugins = soh_gateway.Plugins()
    return {kind: sorted(plugins.all(kind)) for kind in KINDS if kind != "command"}


def _accepts(action, text):
    with suppress(argparse.ArgumentTypeError, ValueError):
        (action.type or str)(text)
        return True


def _argument(action):
    counts = {None: ["1"], "?": ["0", "1"], "*": ["0", "1", "many"], "+": ["1", "many"]}
    facts = {"values": counts.get(action.nargs, [str(action.nargs)])}
    if action.nargs != 0:
        facts["accepts"] = [text for text in map(str, action.choices or SAMPLE_ARGUMENTS) if _accepts(action, text)]
    for name, value in (("default", action.default), ("default without a value", action.nargs == "?" and action.const)):
        if value is not False and value not in (None, [], argparse.SUPPRESS):
            facts[name] = value if isinstance(value, int | float) else str(value)
    return facts | ({"repeatable": True} if isinstance(action, argparse._AppendAction) else {})


def command(*words):
    """From the parser that answers `--help`, however that was put together."""
    seen = SimpleNamespace()
    with patch.object(argparse.ArgumentParser, "print_help", lambda parser, file=None: setattr(seen, "parser", parser)):
        command_line(*words, "--help")
    found, position = {"at most": []}, 0
    for action in seen.parser._actions:
        if action.nargs == argparse.PARSER:
            found |= {name: command(*words, name) for name in action.choices}
        elif action.dest != "help":
            position += not action.option_strings
            names = action.option_strings or [f"argument {position}"]
            found |= dict.fromkeys(names, _argument(action))
            if action.required and action.nargs != "*":
                found["at most"].append(f"requires {names[-1]}")
    return found


def _field(schema, root, is_sent):
    """A gateway may narrow what it sends, and widen what it takes. A choice of values may always grow."""
    if "$ref" in schema:
        target = root
        for key in schema["$ref"].split("/")[1:]:
            target = target[key]
        schema = target | schema
    kind = schema.get("type", [])
    types = [f"may be {name}" for name in ([kind] if isinstance(kind, str) else kind)]
    required = [f"always has {name}" for name in schema.get("required", ())]
    found = {"offers": required, "at most": types} if is_sent else {"offers": types, "at most": required}
    found["offers"] += [json.dumps(one) for one in schema.get("enum", [schema["const"]] if "const" in schema else ())]
    inner = {f".{name}": field for name, field in schema.get("properties", {}).items()}
    inner |= {"[]": schema["items"]} if "items" in schema else {}
    inner |= {one["properties"]["command"]["const"]: one for one in schema.get("oneOf", ())}
    return found | {name: _field(field, root, is_sent) for name, field in inner.items()}


def schemas():
    files = {path.stem: json.loads(path.read_text("utf-8")) for path in sorted(PACKAGES[0].rglob("*.json"))}
    return {name: _field(schema, schema, name != "cmd") for name, schema in files.items() if "$schema" in schema}


def codes():
    """Few codes and kinds can be provoked quickly, so this lists every text in the source that could be one."""
    trees = (ast.parse(path.read_text("utf-8")) for package in PACKAGES for path in package.rglob("*.py"))
    values = {node.value for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant)}
    return sorted(value for value in values if isinstance(value, str) and re.fullmatch("[a-z_]+", value))


if __name__ == "__main__":
    configurations = sorted(Path(__file__).with_name("configs").glob("*.toml"))
    declared = {
        "api": {name: public_name(getattr(soh_gateway, name)) for name in soh_gateway.__all__},
        "hooks": hooks(),
        "plugins": built_in_plugins(),
        "commands": command(),
        "schemas": schemas(),
        "codes": codes(),
        "configurations": [one.name for one in configurations if not command_line("status", "--config", str(one))],
    }
    print(json.dumps(declared))
