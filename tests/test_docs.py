import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from conftest import ROOT

from unfolded_gamp.cli.launch import compose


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
def test_the_documentation_holds(run, page):
    """Python and `sh` blocks are run. Commands in `console` blocks take minutes, so they are only composed."""
    text, names = page.read_text(encoding="utf-8"), {}
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / target).exists(), target
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, names)
        elif language == "csv":
            Path("sites.csv").write_text(block, encoding="utf-8")
        for command, arguments in re.findall(
            r"(?:unfolded.gamp|python) (train|evaluate|detect|simulate|benchmark)(?:\.py)?(.*)",
            block.replace("\\\n", ""),
        ):
            overrides = shlex.split(arguments, comments=True)
            if language == "sh":
                run(command, *overrides)
            elif "--multirun" not in overrides and "--cfg" not in overrides:
                compose(command, overrides)
