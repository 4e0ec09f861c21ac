"""The built wheel, used from a folder that holds a user's own simulators.py and conf/."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from helpers import ROOT, SLITS, run_python

SOURCES = ("ctr_sbi", "simulators", "conf", "checkpoints")


def files_in(folder):
    return {
        path.relative_to(folder) for path in folder.rglob("*.*") if "__pycache__" not in path.parts
    }


@pytest.mark.slow
def test_the_wheel_infers_trains_and_takes_a_simulator_of_ones_own(tmp_path):
    source, site, work = (tmp_path / name for name in ("source", "site", "work"))
    for name in SOURCES:
        shutil.copytree(ROOT / name, source / name)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    options = ("--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", site)
    install = run_python("-m", "pip", "install", *options, source, cwd=tmp_path)
    assert install.returncode == 0, install.stderr
    assert {path.name for path in site.iterdir() if "dist-info" not in path.name} == {
        "bin",
        "ctr_sbi",
    }
    for name in SOURCES:
        installed = site / "ctr_sbi" / name.removeprefix("ctr_sbi")
        assert files_in(ROOT / name) <= files_in(installed)
    (work / "conf").mkdir(parents=True)
    for trap in ("simulators.py", "conf/__init__.py", "conf/train.yaml"):
        (work / trap).write_text("raise SystemExit('shadowed')")
    shutil.copy(ROOT / "examples" / "lognormal.py", work)

    def run(*arguments):
        program = "import ctr_sbi.cli as c, sys; assert sys.argv.pop(1) in c.__file__; c.main()"
        command = [sys.executable, "-c", program, str(site), *map(str, arguments)]
        environment = os.environ | {"PYTHONPATH": str(site)}
        done = subprocess.run(command, cwd=work, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    slit = SLITS / "paper_n200.csv"
    assert "field_gauss" in run("infer", slit)
    run("simulate", "--spectra", "--line", "mg-ii-k", "--pixels", 60, "--out", "cube.fits")
    assert run("analyse", "cube.fits", "--psf-fwhm", 3, "--out", "page").endswith("cube.html\n")

    own = ("simulator._target_=lognormal.LogNormalCTR", "out=own.safetensors")
    said = run("train", "+experiment=own_model", *own, "steps=30", "report=none")
    assert said.splitlines()[-1].startswith("Checkpoint: ")
    options = ("--checkpoint", "own.safetensors", "--trust-simulator", "--json", "--out", "out")
    result = json.loads(run("infer", slit, *options))
    assert list(result["parameters"]) == ["a", "log_field", "spread"]
    # The fit check has run the user's simulator.
    assert "amplitude" in result["fit"]["checks"]
