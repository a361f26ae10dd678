"""The source files that a kernel module is made from, which key its place in the cache."""

import ast
import re
from collections.abc import Iterator
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

PACKAGE = "spamm_tdscf.kernels"
FOLDER = next(folder for folder in Path(__file__).parents if folder.name == "kernels")
_DEFINITION = re.compile(r"\n\n\n(?:def |class |@)")


def sources(module: str, folder: Path = FOLDER) -> dict[str, str]:
    """By name, the text of a module and of all that it imports from the kernels, directly or not."""
    found: dict[str, str] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in found and (parsed := _parse(name, folder)):
            found[name], imported = parsed
            waiting += [*imported, name.rpartition(".")[0]]
    if module not in found:
        raise ImportError(f"{module} has no source file in {folder}, so its compiled code cannot be cached")
    return found


@cache
def _parse(name: str, folder: Path) -> tuple[str, list[str]] | None:
    """A module's text and the names that it imports; None unless `name` is a module of the kernels."""
    if not f"{name}.".startswith(f"{PACKAGE}."):
        return None
    stem = folder.joinpath(*name.removeprefix(PACKAGE).split("."))
    for path, package in (stem / "__init__.py", name), (stem.with_suffix(".py"), name.rpartition(".")[0]):
        if path.is_file():
            text = path.read_text(encoding="utf-8")
            return text, list(_imports(ast.parse(_head(text)), package))
    return None


def _head(text: str) -> str:
    """Up to the first definition after the last import, since parsing the rest would delay every run."""
    definition = _DEFINITION.search(text, text.rfind("import") + 1)
    return text[: definition.start()] if definition else text


def _imports(node: ast.AST, package: str) -> Iterator[str]:
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield (origin := resolve_name("." * node.level + (node.module or ""), package))
        yield from (f"{origin}.{alias.name}" for alias in node.names)  # each may be a module
    else:
        for block in ("body", "orelse", "handlers", "finalbody", "cases"):
            for statement in getattr(node, block, ()):
                yield from _imports(statement, package)
