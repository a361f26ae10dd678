"""The package as users get it: installed outside the checkout, in a folder that cannot be written."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from pyscf import gto

ROOT = Path(__file__).resolve().parent.parent
WATER = "O 0 0 0.117\nH 0 0.757 -0.469\nH 0 -0.757 -0.469\n"


def run(*arguments, **options):
    done = subprocess.run(arguments, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def pip(*arguments):
    run(sys.executable, "-m", "pip", *arguments, "--no-deps", "--disable-pip-version-check")


def wheel(source):
    pip("wheel", source, "--wheel-dir", source / "dist")
    (built,) = (source / "dist").glob("*.whl")
    return built


def git_url(source):
    author = ("-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
    for command in (("init",), ("add", "."), (*author, "commit", "-m", "Import")):
        run("git", *command, cwd=source)
    return f"git+{source.as_uri()}"


def listing(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


@pytest.fixture
def source(tmp_path):
    """A copy, since a build leaves files in its source tree."""
    copy = tmp_path / "source"
    shutil.copytree(ROOT / "src", copy / "src", ignore=shutil.ignore_patterns("__pycache__", "*.egg-info"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    return copy


@pytest.fixture(params=[wheel, git_url])
def installed(request, source, tmp_path):
    target = tmp_path / "site"
    pip("install", request.param(source), "--target", target)
    shutil.rmtree(source)
    run("chmod", "-R", "a-w", target)
    yield target
    run("chmod", "-R", "u+w", target)


def test_install_holds_every_module_and_the_command(installed, tmp_path):
    def files(root, pattern):
        return {path.relative_to(root) for path in root.glob(f"spamm_tdscf/**/{pattern}")}

    assert files(installed, "*.py") == files(ROOT / "src", "*.py")
    assert files(installed, "py.typed")
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(installed)}}
    where = run(sys.executable, "-c", "import spamm_tdscf; print(spamm_tdscf.__file__)", **options)
    assert Path(where.stdout.strip()).is_relative_to(installed)
    assert run(installed / "bin/spamm-tdscf", "build", "ppv", "1", **options).stdout.startswith("12\n")


@pytest.mark.slow  # it compiles into an empty cache
def test_main_job_runs_from_a_read_only_install_and_compiles_once(installed, tmp_path):
    (tmp_path / "water.xyz").write_text(f"3\nwater\n{WATER}")
    cache = tmp_path / "kernels"
    environment = os.environ | {"PYTHONPATH": str(installed), "SPAMM_TDSCF_CACHE": str(cache)}
    options, untouched = {"cwd": tmp_path, "env": environment}, listing(installed)

    job = installed / "bin/spamm-tdscf", "run", "water.xyz", "--basis", "sto-3g", "--json", "-"
    first, compiled = run(*job, **options), listing(cache)
    second = run(*job, **options)
    assert "compiling" in first.stderr
    assert "compiling" not in second.stderr
    assert listing(cache) == compiled
    assert listing(installed) == untouched  # which holds for root too, whom permissions do not stop

    exact = gto.M(atom=WATER, basis="sto-3g", verbose=0).RHF().run().TDHF().run(nstates=3).e[0]
    for done in (first, second):
        assert json.loads(done.stdout)["states"][0]["energy"] == pytest.approx(exact, rel=1e-4)
