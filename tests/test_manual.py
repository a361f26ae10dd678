"""The tutorial runs as it is printed, and the manual's links lead somewhere."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def blocks(language):
    page = (ROOT / "docs/tutorial.md").read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", page, re.MULTILINE | re.DOTALL)


def assert_shown(printed, shown):
    """The words are the same, and the numbers to 1e-4 or to their third or last decimal."""
    for ours, word in zip(printed.split()[-len(shown.split()) :], shown.split(), strict=True):
        if number := re.fullmatch(r"[-+]?\d+\.(\d+)", word):
            digits = min(len(number[1]), 3)
            assert float(ours) == pytest.approx(float(word), rel=1e-4, abs=1.1 * 10**-digits)
        elif re.fullmatch(r"\de-\d+", word):  # an error, which varies with the rounding
            assert float(ours) < 5 * float(word)
        else:
            assert ours == word


def test_the_tutorial(command, tmp_path, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (table, gains), (script,) = blocks("text"), blocks("python")
    for line in "".join(blocks("bash")).replace("\\\n", "").splitlines():
        program, *arguments = shlex.split(line)
        status, out, err = command(*arguments)
        assert (program, status) == ("spamm-tdscf", 0), err
        assert_shown(out, table)
    result = json.loads((tmp_path / "dye.json").read_text())
    assert len(result["states"]) == 3
    assert not result["warnings"]
    assert (tmp_path / "dye.png").read_bytes().startswith(b"\x89PNG")
    assert {"state3_hole.cube", "state3_electron.cube"} <= {p.name for p in (tmp_path / "cubes").iterdir()}
    exec(script, {})
    assert_shown(capsys.readouterr().out, gains)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.+)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
