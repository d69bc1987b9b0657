"""The wheel, and an install from a git URL, work away from the checkout. Neither test needs the network."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHONPATH", "GIT_"))}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.micropython
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_and_flashes_from_any_folder(source, tmp_path):
    project, elsewhere, prefix = tmp_path / "project", tmp_path / "else where", tmp_path / "venv"
    for name in ("bms_core", "host_sim", "ports"):
        shutil.copytree(ROOT / name, project / name, ignore=shutil.ignore_patterns("__pycache__"))
    for path in [ROOT / "pyproject.toml", *ROOT.glob("README*"), *ROOT.glob("LICENSE*")]:
        shutil.copy(path, project)
    if source == "wheel":
        run(sys.executable, "-m", "hatchling", "build", "--target", "wheel", cwd=project)
        (requirement,) = project.glob("dist/*.whl")
        folders = {name.split("/")[0] for name in zipfile.ZipFile(requirement).namelist() if "dist-info" not in name}
        assert folders == {"bms_core", "host_sim"}
    else:
        identity = ("-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false")
        for words in (["init"], ["add", "."], [*identity, "commit", "-m", "Snapshot"]):
            run("git", *words, cwd=project)
        requirement = f"git+{project.as_uri()}"

    # The new environment borrows this one's dependencies, but not its link to the checkout.
    venv.create(prefix, symlinks=True)
    (site,) = prefix.glob("lib/*/site-packages")
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed", "--no-compile")
    run(prefix / "bin/python", "-m", "pip", "install", *offline, requirement, cwd=tmp_path)
    shutil.rmtree(project)

    (elsewhere / "ports").mkdir(parents=True)
    origin = run(prefix / "bin/python", "-c", "import host_sim; print(host_sim.__file__)", cwd=elsewhere)
    assert origin.startswith(str(site))
    bms = prefix / "bin/bms"
    run(bms, "simulate", "--target", "micropython", "--hours", "0.01", "--out", "run.csv", cwd=elsewhere)
    assert (elsewhere / "run.csv").read_text().startswith("time_s,")
    assert "is running" in run(bms, "flash", "--target", "micropython", cwd=elsewhere)
    assert "Passed" in run(bms, "hil", "--target", "micropython", "--hours", "0.01", cwd=tmp_path)
