"""A config file that we add must not hide the one that a user already had under that name."""

import pytest
from conftest import ROOT

from unfolded_gamp.cli.composition import Composer, unresolved

CONF = ROOT / "conf"
RELEASED = (ROOT / "tests" / "released" / "configs.txt").read_text().split()
OURS = [path.relative_to(CONF).with_suffix("").as_posix() for path in CONF.glob("*/**/*.yaml")]


def composed_with_own(name, folder):
    group, _, choice = name.rpartition("/")
    (folder / group).mkdir(parents=True)
    (folder / f"{name}.yaml").write_text("# @package _global_\nown: mine\n")
    return unresolved(Composer("evaluate", config_dir=folder).load([f"{group}={choice}"]))


@pytest.mark.parametrize("name", sorted(set(OURS) - set(RELEASED)))
def test_a_users_file_wins_over_one_that_came_later(name, tmp_path):
    assert composed_with_own(name, tmp_path)["own"] == "mine"


def test_a_released_file_still_wins(tmp_path):
    assert composed_with_own("study/beta", tmp_path).get("own") is None
