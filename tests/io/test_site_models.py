"""Model files: what they keep, and what they refuse."""

import pickle
import sys
from dataclasses import fields, replace

import numpy as np
import pytest
import torch
from sites import true_site
from torch import nn

import unfolded_gamp as ug
from unfolded_gamp import InputError
from unfolded_gamp.detectors.checkpoints import save_checkpoint
from unfolded_gamp.io.site_models import SUFFIXES, digest_of_site, load_model, save_model
from unfolded_gamp.io.surveys import load_survey
from unfolded_gamp.learning.base import Verdict
from unfolded_gamp.model.output.clipping import Clipping
from unfolded_gamp.model.output.impulses import Impulses

pytestmark = pytest.mark.quick
SCENARIO = {
    "tiers": 1,
    "users_per_cell": 12,
    "pilot_length": 8,
    "antennas": 2,
    "steady_share": 0.6,
    "delay_spread": 0.1,
}


class SoftLimiter(ug.OutputChannel):
    def __init__(self, width=3, shape=None):
        super().__init__()
        self.net = nn.Linear(width, 1)
        self.register_buffer("coarse", torch.rand(2).bfloat16())
        self.settings = {"dtype": torch.float32, "size": torch.Size([2]), (1, 2): float("inf")}
        self.shape = shape

    def forward(self, received, predicted, variance):
        return received


@pytest.fixture(scope="module")
def site():
    model = ug.Model(ug.load_traffic(), ug.GainMixturePrior([-3, 0], [0.25, 0.75]), SoftLimiter(5))
    verdicts = (Verdict("gains", True, "5 dB off", np.float32(12.5)), Verdict("noise", False, "as stated"))
    return replace(true_site("small", **SCENARIO), model=model, verdicts=verdicts, n_frames=40, gain_scale_db=-2.5)


@pytest.fixture
def path(site, tmp_path):
    save_model(tmp_path / "site.npz", site)
    return tmp_path / "site.npz"


def assert_same(loaded, site):
    for field in fields(site):
        if field.name != "model":
            np.testing.assert_equal(getattr(loaded, field.name), getattr(site, field.name), field.name)
    for role in ("activity", "output"):
        torch.testing.assert_close(*(getattr(each.model, role).state_dict() for each in (loaded, site)), rtol=0, atol=0)
    assert vars(loaded.model.channel) == vars(site.model.channel)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_everything_is_kept_without_a_pickle(site, suffix, tmp_path, monkeypatch):
    path = tmp_path / f"site{suffix}"
    save_model(path, site)
    with np.load(path, allow_pickle=False) as archive:
        np.testing.assert_array_equal(dict(archive)["gains"], site.gains)
    for module, name in ((pickle, "load"), (pickle, "loads"), (torch, "load")):
        monkeypatch.delattr(module, name)
    loaded = load_model(path.rename(tmp_path / "any name"))
    assert_same(loaded, site)
    assert loaded.model.output.settings == site.model.output.settings
    assert repr(loaded) == repr(site) and digest_of_site(loaded) == digest_of_site(site)
    assert digest_of_site(replace(site, steady=site.steady / 2)) != digest_of_site(site)


def test_what_a_site_lacks_stays_none(site, path):
    save_model(path, replace(site, covariances=None, steady=None, pilot_correlation=None, model=ug.Model()))
    loaded = load_model(path)
    assert loaded.covariances is loaded.steady is loaded.pilot_correlation is None
    assert repr(loaded.model) == repr(ug.Model())


def test_impulses_before_clipping_keep_their_levels_and_weights(site, path):
    impulses = Impulses([0, 15, 30], [7, 2, 1], shared=True)
    impulses.log_weights.data[0] += 1
    save_model(path, replace(site, model=ug.Model(output=Clipping(impulses))))
    loaded = load_model(path).model.output.impulses
    assert (loaded.levels_db, loaded.weights, loaded.shared) == ((0, 15, 30), impulses.weights, True)


def test_a_part_that_no_file_can_build_takes_an_instance(site, path):
    saved = SoftLimiter(shape=torch.tanh)
    save_model(path, replace(site, model=ug.Model(output=saved)))
    with pytest.raises(InputError, match=r"ug\.load_model\(FILE, like="):
        load_model(path)
    loaded = load_model(path, like=ug.Model(output=SoftLimiter(shape=torch.tanh)))
    assert torch.equal(loaded.model.output.net.weight, saved.net.weight)


def rewrite(path, name, change):
    arrays = dict(np.load(path))
    changed = change(arrays.pop(name))
    np.savez(path, **arrays, **({} if changed is None else {name: changed}))


def test_a_class_that_the_file_names_is_not_imported(path):
    rewrite(path, "description", lambda text: str(text).replace("SoftLimiter", "Turtle").replace(__name__, "turtle"))
    with pytest.raises(InputError, match="class Turtle of module turtle, which is not defined here"):
        load_model(path)
    assert "turtle" not in sys.modules


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("gains", lambda values: None, "damaged: it has no gains"),
        ("steady", lambda values: None, "damaged: it has no steady"),
        ("description", lambda values: None, "damaged: it has no description"),
        ("description", lambda text: str(text)[:-9], "damaged"),
        ("weights_1", lambda values: None, "damaged"),
        ("weights_1", lambda values: values * np.nan, "NaN"),
        ("weights_1", lambda values: values[1:], "do not fit"),
        ("gains", lambda values: values[1:], r"damaged: gains is float64 of shape \[11\]"),
        ("gains", lambda values: -values, "damaged: gains is negative"),
        ("gains", lambda values: values.astype(object), "damaged"),
        ("noise_variance", lambda values: values * np.nan, "damaged: noise_variance holds NaN"),
        ("noise_variance", lambda values: values * 0, "damaged: noise_variance is zero"),
        ("p_stay", lambda values: values + 1, "damaged: .*p_stay"),
        ("steady", lambda values: values + 1, "damaged: steady is a share"),
        ("covariances", lambda values: values * [[1, 9], [9, 1]], "damaged: .*not positive semi-definite"),
        ("pilot_correlation", lambda values: values * 2, "damaged: pilot_correlation must have a unit diagonal"),
        ("links", lambda values: values + 1, "damaged: links names a user or an AP"),
        ("links", lambda values: values[::-1], "damaged: links is not in order"),
        ("format_version", lambda values: 2, "format_version 2; this release reads up to 1, so upgrade it"),
    ],
)
def test_a_wrong_entry_is_refused(path, name, change, message):
    rewrite(path, name, change)
    with pytest.raises(InputError, match=message):
        load_model(path)


def test_truncated_or_flipped_bytes_are_refused_or_change_nothing(site, path):
    whole = path.read_bytes()
    for length in (0, 3, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="truncated or damaged"):
            load_model(path)
    refused = 0
    # The archive's index lies at its end.
    for at in [*range(0, len(whole), len(whole) // 30), *range(len(whole) - 2500, len(whole), 41)]:
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x14]) + whole[at + 1 :])
        try:
            assert_same(load_model(path), site)
        except InputError:
            refused += 1
    assert refused > 40


def test_other_kinds_of_file_are_named(path, tmp_path):
    recording = ug.simulate("small", 8, **SCENARIO | {"delay_spread": 0.0}, output=tmp_path / "recording.mat")
    ug.detect(recording, output=tmp_path / "result.npz")
    ug.survey(recording, output=tmp_path / "survey.npz")
    ug.save_traffic(tmp_path / "traffic.pt", ug.load_traffic())
    save_checkpoint(tmp_path / "detector.ckpt", ug.make_detector("unfolded"))
    (tmp_path / "pickle.pt").write_bytes(pickle.dumps({"format": "model"}))
    for name, message in {
        "recording.mat": "but a recording; give it as input=",
        "result.npz": "but a result of detect",
        "survey.npz": "but a survey; give it as survey=",
        "traffic.pt": "but a traffic model; give it as traffic=",
        "detector.ckpt": "but a checkpoint; give it as checkpoint=",
        "pickle.pt": "is not a learned model",
        "nothing.npz": "neither a file nor learn",
    }.items():
        with pytest.raises(InputError, match=message):
            load_model(tmp_path / name)
    for load in (load_survey, ug.load_recording, ug.load_traffic, lambda file: ug.make_detector("unfolded", file)):
        with pytest.raises(InputError, match=r"a learned model.* model="):
            load(path)


def test_a_failed_save_leaves_the_old_file(site, path):
    whole = path.read_bytes()
    with pytest.raises(InputError, match="what model=learn has learned, got Model"):
        save_model(path, site.model)
    with pytest.raises(InputError, match="must end in"):
        save_model(path.with_suffix(".mat"), site)
    assert path.read_bytes() == whole and list(path.parent.iterdir()) == [path]
