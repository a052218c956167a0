"""Patches that cannot silently do nothing."""

import inspect
import pkgutil
import sys
from pathlib import Path

import pytest


def _functions(code):
    for inner in filter(inspect.iscode, code.co_consts):
        if inner.co_flags & inspect.CO_NEWLOCALS:
            yield inner
        yield from _functions(inner)


def _names_used(path):
    """For each function in a file, the names that it looks up when called. A default value is not among them."""
    return [set(code.co_names) for code in _functions(compile(path.read_bytes(), path, "exec"))]


def _is_used(module, name):
    """By a function of the module itself, or by one elsewhere that names the module."""
    if any(name in names for names in _names_used(Path(module.__file__))):
        return True
    package = Path(sys.modules[module.__name__.partition(".")[0]].__file__).parent
    spellings = {module.__name__, module.__name__.rpartition(".")[2]}
    return any(name in names and spellings & names for path in package.rglob("*.py") for names in _names_used(path))


class Patch(pytest.MonkeyPatch):
    """Refuses to patch a name in one of our modules if nothing looks it up there, as after its user has moved."""

    def setattr(self, target, *rest, **options):
        if isinstance(target, str):
            module, _, name = target.rpartition(".")
            target, rest = pkgutil.resolve_name(module), (name, *rest)
        if inspect.ismodule(target) and target.__name__.startswith("soh_"):
            assert _is_used(target, rest[0]), f"no function looks up {rest[0]} in {target.__name__}"
        super().setattr(target, *rest, **options)
