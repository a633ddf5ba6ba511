import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import papermill
import pytest
from conftest import ROOT, relative_error

import unfolded_gamp as ug
from unfolded_gamp.cli.launch import compose
from unfolded_gamp.cli.main import _COMMANDS


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
@pytest.mark.parametrize("flag", ["-v7", "-hdf5"])
def test_the_matlab_example_runs_in_octave(run, flag):
    page = (ROOT / "docs" / "data.md").read_text(encoding="utf-8")
    script, overrides = re.search(r"```matlab\n(.*?)```.*?unfolded-gamp detect (.*?)\n", page, re.DOTALL).groups()
    script = "rand('seed', 1); randn('seed', 1);\n" + script.replace("-v7", flag)
    subprocess.run(["octave", "--no-gui", "--quiet", "--norc", "--eval", script], check=True, timeout=100)
    errors, decisions = re.search(r"EDR: .*\((\d+)/(\d+)\)", run("detect", *overrides.split()).out).groups()
    assert int(decisions) == 1200 and int(errors) < 5


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# What the manual showed in a release must keep working.
RELEASED_PAGES = sorted((ROOT / "tests" / "released" / "manual").glob("*.md"))
# The recipes' long commands run with these added.
SHORTER = {
    "evaluate": ["trials=2", "validation_trials=1", "frames=12", "state_evolution=false"],
    "train": ["trainer.max_steps=1", "traffic_steps=2", "training.validation_windows=1"],
    "simulate": ["frames=64"],
    "detect": [],
}


def shortened(command, overrides):
    added = {each.split("=")[0] for each in SHORTER[command]}
    kept = [each for each in overrides if each.split("=")[0] not in added]
    return [*kept, *SHORTER[command]]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), (path, anchor)


@pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
@pytest.mark.parametrize("page", [*PAGES, *RELEASED_PAGES], ids=lambda page: f"{page.parent.name}/{page.name}")
def test_the_documentation_holds(run, page, monkeypatch, brief_tuning, no_paper_figures):
    """Python and `sh` blocks are run. `console` blocks take minutes: the recipes' run shortened, others are composed.

    A block whose first line is a comment with a file name is saved as that file.
    """
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "matched", raising=False)  # two pages each have such a module
    text, names = page.read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if named := re.match(r"# ([\w/]+\.(?:py|yaml))\n", block):
            Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(named[1]).write_text(block[named.end() :], encoding="utf-8")
        if language == "python":
            exec(block, names)
        elif language == "csv":
            Path("sites.csv").write_text(block, encoding="utf-8")
        for command, arguments in re.findall(
            rf"(?:unfolded.gamp|python) ({'|'.join(_COMMANDS)})(?:\.py)?(.*)",
            block.replace("\\\n", ""),
        ):
            overrides = shlex.split(arguments, comments=True)
            if language == "sh":
                run(command, *overrides)
            elif "hydra/launcher=submitit_slurm" in overrides:
                continue  # test_cluster_recipe.py runs these under a mock of Slurm
            elif page.name == "recipes.md":
                run(command, *shortened(command, overrides))
            elif "--multirun" not in overrides and "--cfg" not in overrides:
                compose(command, overrides)


def test_the_tutorial_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    small = {"steps": 1, "trials": 2, "snrs_db": [-10, -5], "depths": [1]}
    notebook = papermill.execute_notebook(
        ROOT / "docs" / "tutorial.ipynb", None, parameters=small, cwd=tmp_path, progress_bar=False
    )
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 4
    assert any("plain unfolded" in output.get("data", {}).get("text/plain", "") for output in outputs)
    assert not any("Warning" in output.get("text", "") for output in outputs)


@pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
def test_neutral_equals_analytic_only_without_drift_and_the_pages_say_so():
    recording = ug.simulate("cell", frames=4, users_per_cell=30, pilot_length=16, frequency_offset=0.3)
    analytic = ug.detect(recording, ug.AnalyticDetector(4, tolerance=0), drift="none", dtype="float64").llr
    for drift, equal in (({"drift": "none"}, True), ({"frequency_offset": 0.3}, False)):
        neutral = ug.detect(recording, checkpoint="neutral", iterations=4, dtype="float64", **drift).llr
        assert (relative_error(neutral, analytic) < 1e-6) == equal
    lines = [line for page in PAGES for line in page.read_text(encoding="utf-8").splitlines()]
    claims = [line for line in lines if "neutral" in line and "analytic" in line]
    assert claims and all("drift" in line for line in claims)
