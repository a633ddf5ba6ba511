"""What once failed on the lower bounds in pyproject.toml. `make test-oldest` runs it on them."""

import re
import runpy
import tomllib

import pytest
import torch
from conftest import ROOT, tiny_case
from packaging.requirements import Requirement

import unfolded_gamp as ug
from unfolded_gamp.diagnostics import links

pytestmark = pytest.mark.oldest


def test_a_frame_in_which_nobody_is_active_is_checked(monkeypatch):
    solve = links.solve_triangular

    def as_before_scipy_1_14(matrix, *args, **kwargs):
        if not matrix.size:
            raise ValueError("illegal value in 7th argument of internal trtrs")
        return solve(matrix, *args, **kwargs)

    monkeypatch.setattr(links, "solve_triangular", as_before_scipy_1_14)
    result = ug.detect(ug.simulate("cell", 4, seed=1, users_per_cell=10, pilot_length=16), workers=1)
    assert not result.active.any(1).all()
    assert result.fit.ok and len(result.fit.aps) == 1


def test_the_export_recipe_gives_a_program_that_loads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8")
    (recipe,) = re.findall(r"## Export the detector.*?```python\n(.*?)```", page, re.DOTALL)
    deployment, _, draw = tiny_case(dtype=torch.float32, antennas=1, tiers=1)
    names = {"torch": torch, "ug": ug, "deployment": deployment, "draw": draw}
    exec(re.sub(r"iterations=\d+", "iterations=1", recipe), names)  # each layer takes seconds to trace
    torch.export.save(names["program"], "saved.pt2")
    others = names["received"].flip(0)
    found = torch.export.load("saved.pt2").module()(others)
    torch.testing.assert_close(found, names["module"](others), rtol=1e-3, atol=1e-3)


def test_the_oldest_environment_has_each_lower_bound_and_no_newer_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    pins = runpy.run_path(str(ROOT / ".ci" / "oldest_pins.py"))["pins"](project)
    allowed = {pin.name: pin.specifier for pin in map(Requirement, pins)}
    extras = project["optional-dependencies"]
    for stated in map(Requirement, [*project["dependencies"], *extras["joblib"], *extras["slurm"]]):
        (lowest,) = (each.version for each in stated.specifier if each.operator == ">=")
        assert lowest in allowed[stated.name] and f"{lowest}.1" not in allowed[stated.name]
