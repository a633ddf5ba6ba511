import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import ROOT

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


@pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_documentation_holds(run, page, monkeypatch):
    """Python and `sh` blocks are run. Commands in `console` blocks take minutes, so they are only composed.

    A block whose first line is a comment with a file name is saved as that file.
    """
    monkeypatch.setattr(sys, "path", list(sys.path))
    text, names = page.read_text(encoding="utf-8"), {}
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / target).exists(), target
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
            elif "--multirun" not in overrides and "--cfg" not in overrides:
                compose(command, overrides)
