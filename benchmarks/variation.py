"""Finds the constants of the package's modules, and gives one of them another value for a while."""

import ast
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from numbers import Real
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple

PACKAGE = "spamm_tdscf."
STEERED = ("matrix.functions.", "scf.", "response.")


class Constant(NamedTuple):
    module: str  # within the package
    name: str
    value: Any

    def __str__(self) -> str:
        return f"{self.module}.{self.name}"


def constants() -> Iterator[Constant]:
    """The literal numbers, and tuples and dictionaries of them. What is derived from one follows it."""
    import_module(PACKAGE + "response")
    for module in sorted(_modules()):
        for names, _ in _statements(module):
            for name in names:
                if _is_numeric(value := getattr(sys.modules[PACKAGE + module], name)):
                    yield Constant(module, name, value)


def scaled(value: Any, factor: float) -> Any:
    if isinstance(value, dict):
        return {key: scaled(part, factor) for key, part in value.items()}
    if isinstance(value, tuple):
        return tuple(scaled(part, factor) for part in value)
    return max(round(value * factor), 1) if isinstance(value, int) else value * factor


@contextmanager
def varied(constant: Constant, value: Any) -> Iterator[None]:
    """As if the source were edited: its module runs again, and so does each that was imported later."""
    _run_from(constant._replace(value=value))
    try:
        yield
    finally:
        _run_from(constant)


def _run_from(constant: Constant) -> None:
    modules = _modules()
    for module in modules[modules.index(constant.module) :]:
        namespace = vars(sys.modules[PACKAGE + module])
        for names, code in _statements(module):
            exec(code, namespace)
            if module == constant.module and constant.name in names:
                namespace[constant.name] = constant.value


def _modules() -> list[str]:
    """In the order in which their imports ended, so each follows those that it needs."""
    names = [name.removeprefix(PACKAGE) for name in sys.modules if name.startswith(PACKAGE)]
    return [name for name in names if name == "matrix" or f"{name}.".startswith(STEERED)]


@cache
def _statements(module: str) -> list[tuple[list[str], CodeType]]:
    """Each top-level statement, after the names to which it gives literal values."""
    path, found = sys.modules[PACKAGE + module].__file__, []
    for node in ast.parse(Path(path).read_text()).body:
        is_literal = isinstance(node, ast.Assign) and not _names(node.value)
        code = compile(ast.Module([node], []), path, "exec")
        found.append((_names(node.targets[0]) if is_literal else [], code))
    return found


def _names(node: ast.AST) -> list[str]:
    return [part.id for part in ast.walk(node) if isinstance(part, ast.Name)]


def _is_numeric(value: Any) -> bool:
    if isinstance(value, dict | tuple):
        return all(map(_is_numeric, value.values() if isinstance(value, dict) else value))
    return isinstance(value, Real)
