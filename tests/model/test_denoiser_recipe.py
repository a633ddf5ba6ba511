"""The manual's neural denoiser, run as it is printed."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

from conftest import ROOT


def test_it_trains_loads_in_a_new_process_and_beats_the_gaussian_prior(tmp_path):
    page = (ROOT / "docs" / "parts.md").read_text(encoding="utf-8")
    code, commands = re.search(r"```python\n(# my/beams.py\n.*?)```.*?```console\n(.*?)```", page, re.DOTALL).groups()
    assert len((code + commands).splitlines()) <= 25
    (tmp_path / "my").mkdir()
    (tmp_path / "my" / "beams.py").write_text(code, encoding="utf-8")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for command in commands.splitlines():
        subprocess.run(command, shell=True, check=True, cwd=tmp_path, env=environment, timeout=900)
    detectors = json.loads((tmp_path / "beams" / "results.json").read_text())["detectors"]
    for gaussian in ("plain unfolded", "robust"):
        lowest, _ = detectors[gaussian]["edr_over_first_interval"]
        assert lowest > 1
