"""Only matrix/ and kernels/ know how leaves are stored."""

import ast
from pathlib import Path

import pytest

import spamm_tdscf

PACKAGE = Path(spamm_tdscf.__file__).parent
ATTRIBUTES = {"leaves", "norms", "rows", "cols", "by_rows", "_stored", "slots", "within"}
ATTRIBUTES |= {"from_leaves", "with_leaves", "empty_leaves", "row_leaves", "column_leaf"}
NAMES = {"LEAF", "Stored", "LeafPattern", "leaf_pattern"}
MODULES = ("spamm_tdscf.matrix.pool", "spamm_tdscf.matrix.multiply", "spamm_tdscf.matrix.sums")
MODULES += ("spamm_tdscf.kernels.matrix",)
ALLOWED = ("matrix/", "kernels/")


def knows_storage(node):
    match node:
        case ast.Attribute(value=ast.Name(id="self")):
            return False
        case ast.Attribute(attr=name):
            return name in ATTRIBUTES | NAMES
        case ast.ImportFrom(module=module, names=names):
            return any(n.name in NAMES or f"{module}.{n.name}".startswith(MODULES) for n in names)
        case ast.Import(names=names):
            return any(n.name.startswith(MODULES) for n in names)
        case ast.BinOp(op=ast.LShift(), right=ast.Constant(value=32)):  # a leaf's key
            return True
    return False


def lines_that_know(source):
    return sorted({node.lineno for node in ast.walk(ast.parse(source)) if knows_storage(node)})


def test_no_other_file_knows():
    names = (path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py"))
    checked = [name for name in names if not name.startswith(ALLOWED)]
    assert "checkpoint/archive.py" in checked
    assert not {name: lines for name in checked if (lines := lines_that_know((PACKAGE / name).read_text()))}


@pytest.mark.parametrize(
    "source",
    [
        "len(self.total.norms)",
        "SpammMatrix.from_leaves(r, c, x, shape)",
        "row << 32 | column",
        "from spamm_tdscf.kernels.arrays import LEAF as SIZE",
        "from spamm_tdscf.matrix import pool",
        "import spamm_tdscf.kernels.matrix.quadtree",
    ],
)
def test_knowledge_is_noticed(source):
    assert lines_that_know(source) == [1]
