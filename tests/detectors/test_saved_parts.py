"""Checkpoints that hold a user's own parts and detectors."""

import random
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import tiny_case
from own_parts import Blanking, Cautious, Gaussian, ScaledGain, Sticky
from torch import nn

import unfolded_gamp as ug
from unfolded_gamp.detectors.checkpoints import ENTRY, load_checkpoint, pack, read_checkpoint, save_checkpoint


class Widened(Gaussian):
    def __init__(self, width=3):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1))
        self.drawn = random.random() + np.random.rand()  # noqa: NPY002

    def forward(self, r, tau, gain):
        self.latest = self.net(tau.log()[..., None])[..., 0]
        return super().forward(r, tau, gain * self.latest.exp())


class Wrapping(Widened):
    def __init__(self, net):
        super().__init__()
        self.net = net


class Closing(Gaussian):
    def __init__(self):
        super().__init__()
        self.log_factor = nn.Parameter(torch.zeros(()))
        self.scaled = lambda gain: gain * self.log_factor.exp()

    def forward(self, r, tau, gain):
        return super().forward(r, tau, self.scaled(gain))


class Hiding(Gaussian):
    def __init__(self):
        super().__init__()
        self.listed = [nn.Linear(1, 1)]
        self.factors = {"a": [torch.randn(()).requires_grad_()], "b": np.random.randn(1)}  # noqa: NPY002

    def forward(self, r, tau, gain):
        factor = self.listed[0](torch.ones(1)) + self.factors["a"][0] + self.factors["b"].item()
        return super().forward(r, tau, gain * factor.sigmoid())


class NoModule(ug.IsotropicPrior):
    def __init__(self):
        self.factor, self.shape = torch.rand(()), (1, np.float64(2.0))

    def likelihood(self, block, extrinsic, scale):
        return super().likelihood(block, extrinsic._replace(variance=extrinsic.variance * (1 + self.factor)), scale)


class Leaning(Sticky):
    def __init__(self):
        super().__init__()
        self.shift = nn.Parameter(torch.randn(()))

    def predict(self, past):
        return super().predict(past) + self.shift


class Correlator(ug.PlainDetector):
    name = "correlator"

    def __init__(self, power=2):
        super().__init__()
        self.power, self.offset = power, nn.Parameter(torch.randn(()))

    def detect(self, problem):
        matched = torch.einsum("ln,tulm->tnum", problem.pilots.conj(), problem.received).abs() ** self.power
        return matched.mean((2, 3)).log() + self.offset


class WithGain(ug.UnfoldedDetector):
    def __init__(self):
        super().__init__(2, form="pooled")
        self.gain = nn.Parameter(torch.ones(()))

    def forward(self, *arguments, **options):
        detection = super().forward(*arguments, **options)
        return replace(detection, llr=detection.llr * self.gain)


def unfolded(**options):
    return ug.make_detector("unfolded", iterations=3, **options)


def with_assigned_parts():
    detector = ug.UnfoldedDetector(3, form="pooled")
    detector.layers[0].step = detector.layers[2].step = Cautious()
    detector.layers[1].prior = ScaledGain()
    return detector


def with_later_changes():
    detector = ug.RobustDetector(9, prior=Widened(2))
    detector.prior, detector.iterations, detector.learn_noise = Widened(5), 4, False
    return detector


def wrapping():
    return Wrapping(nn.Linear(1, 1))


DETECTORS = {
    "denoiser": lambda: unfolded(prior=Widened(4)),
    "per layer": lambda: unfolded(prior=ug.PerLayer(Widened(), 2)),
    "hidden weights": lambda: unfolded(prior=Hiding()),
    "closure": lambda: unfolded(prior=Closing()),
    "no module": lambda: unfolded(prior=NoModule()),
    "mixture": lambda: unfolded(prior=ug.GainMixturePrior([-10, 0], [1, 3])),
    "model": lambda: unfolded(model=ug.Model(Leaning(), ScaledGain(), Blanking())),
    "robust": lambda: ug.RobustDetector(4, prior=ScaledGain()),
    "changed later": with_later_changes,
    "recipe": lambda: ug.LayeredDetector(ug.Recipe("mine", (Cautious(), ug.PooledGamp()), Widened(), depth=3), 3),
    "assigned": with_assigned_parts,
    "subclass": WithGain,
    "plain": lambda: Correlator(power=1),
}


@torch.no_grad()
def trained(detector):
    model = getattr(detector, "model", ug.Model())
    for name, values in [*detector.named_parameters(), *model.activity.named_parameters()]:
        values.mul_(0.95) if name.endswith(".values") else values.add_(0.3 * torch.randn_like(values))
    for layer in (each for each in detector.modules() if hasattr(each, "keep_in_range")):
        layer.keep_in_range()
    return detector


def llr(detector):
    _, network, draw = tiny_case(windows=1, frames=2, dtype=torch.float32, tiers=1, snr_db=0.0)
    return detector(network, draw.received).llr


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mine.ckpt"


@pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
@pytest.mark.parametrize("name", DETECTORS)
def test_a_saved_detector_gives_the_same_llrs(name, path):
    detector = trained(DETECTORS[name]())
    expected = llr(detector)
    ug.save_detector(path, detector)
    assert torch.load(path, weights_only=True)[ENTRY]["format_version"] == 5
    loaded = ug.make_detector("unfolded", path)
    assert type(loaded) is type(detector) and loaded.provenance["command"] == "unfolded_gamp.save_detector"
    assert len([*loaded.parameters()]) == len([*detector.parameters()])
    torch.testing.assert_close(llr(loaded), expected, rtol=0, atol=0)

    like = DETECTORS[name]()
    untrained = llr(like)
    torch.testing.assert_close(llr(load_checkpoint(path, like=like)), expected, rtol=0, atol=0)
    assert torch.equal(llr(like), untrained) and not torch.equal(untrained, expected)


def test_an_earlier_version_is_written_where_it_serves():
    traffic = ug.Model(activity=ug.load_traffic())
    detectors = ug.UnfoldedDetector(2), ug.UnfoldedDetector(2, prior=ug.IsotropicPrior()), unfolded(model=traffic)
    assert [pack(each)["format_version"] for each in detectors] == [1, 3, 4]


def test_an_own_traffic_model_is_saved_alone_or_with_the_layers(path):
    mine = Leaning()
    ug.save_traffic(path.with_suffix(".pt"), mine)
    ug.save_detector(path, unfolded(model=ug.Model(activity=mine, channel=wrapping())))
    loaded = [ug.load_traffic(path.with_suffix(".pt")), ug.load_traffic(path), ug.load_traffic(path, like=Leaning())]
    loaded.append(ug.make_detector("unfolded", path, prior=wrapping()).model.activity)
    assert all(type(each) is Leaning and each.shift == mine.shift for each in loaded)


@pytest.mark.parametrize("make", [unfolded, lambda prior: ug.RobustDetector(3, prior=prior)])
def test_a_given_prior_takes_the_weights_of_its_class_and_replaces_another(make, path):
    detector, given = trained(make(prior=wrapping())), wrapping()
    save_checkpoint(path, detector)
    with pytest.raises(ug.InputError, match=r"cannot build Wrapping, as it takes a Linear.*prior=Wrapping\(...\)"):
        ug.make_detector("unfolded", path)
    for loaded in (
        ug.make_detector("unfolded", path, **how) for how in ({"prior": given}, {"model": ug.Model(channel=given)})
    ):
        assert loaded.prior.net.weight == detector.prior.net.weight != given.net.weight
    other = ScaledGain()
    with pytest.warns(ug.DetectionWarning, match="ScaledGain replaces Wrapping of checkpoint"):
        assert ug.make_detector("unfolded", path, prior=other).prior is other
    with pytest.raises(ug.InputError, match=r"do not fit.*net.weight was saved with shape \[1, 1\], and has \[1, 2\]"):
        ug.make_detector("unfolded", path, prior=Wrapping(nn.Linear(2, 1)))


def test_loading_leaves_the_callers_generators_alone(path):
    ug.save_detector(path, unfolded(prior=Widened()))

    def draws(load):
        torch.manual_seed(1), random.seed(1), np.random.seed(1)  # noqa: NPY002
        load and ug.make_detector("unfolded", path)
        return torch.rand(1), random.random(), np.random.rand()  # noqa: NPY002

    assert draws(load=True) == draws(load=False)


def state(part):
    return part["weights"]["state_dict"]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (
            lambda part: part.update({"class": "Zen", "module": "this"}),
            "class Zen of module this, which is not defined",
        ),
        (lambda part: part.update({"class": "Linear", "module": "torch.nn.modules.linear"}), "not defined"),
        (lambda part: part.update(arguments=("tuple", [("tuple", [1, 2]), ("dict", [])])), "no longer takes"),
        (lambda part: state(part).pop("net.0.bias"), "net.0.bias was not saved"),
        (lambda part: state(part).update(more=state(part)["net.0.bias"]), "it has no more"),
        (lambda part: state(part)["net.0.bias"][1][0].fill_(torch.nan), "net.0.bias of Widened in .* holds NaN"),
        (lambda part: state(part)["net.0.bias"][1][0].fill_(torch.inf), "holds Inf"),
        (lambda part: part.pop("weights"), "incomplete"),
    ],
)
def test_what_cannot_be_loaded_is_named(damage, message, path):
    ug.save_detector(path, unfolded(prior=Widened()))
    content = read_checkpoint(path)
    damage(content[ENTRY]["parts"][0])
    torch.save(content, path)
    with pytest.raises(ug.InputError, match=message):
        ug.make_detector("unfolded", path)
    assert "this" not in sys.modules


def test_a_class_that_two_other_modules_define_is_not_guessed(path):
    kinds = [type("Twice", (ScaledGain,), {"__module__": module}) for module in ("first", "second")]
    ug.save_detector(path, unfolded(prior=kinds[0]()))
    assert type(ug.make_detector("unfolded", path).prior) is kinds[0]
    content = read_checkpoint(path)
    content[ENTRY]["parts"][0]["module"] = "__main__"
    torch.save(content, path)
    with pytest.raises(ug.InputError, match="first and second each define one"):
        ug.make_detector("unfolded", path)


def test_weights_that_cannot_be_saved_are_refused_by_name(path):
    prior, outside = ScaledGain(), nn.Linear(1, 1)
    prior.function = lambda values: outside(values)
    with pytest.raises(ug.InputError, match=r"ScaledGain\.function holds weights"):
        ug.save_detector(path, unfolded(prior=prior))
    with pytest.raises(ug.InputError, match=r"InClass\.net holds weights"):
        ug.save_detector(path, unfolded(prior=type("InClass", (Gaussian,), {"net": outside})()))
    with pytest.raises(ug.InputError, match="log_factor of ScaledGain holds NaN"):
        ug.save_detector(path, unfolded(prior=ScaledGain(torch.nan)))
    assert not path.exists()


def test_a_subclass_without_weights_of_its_own_loads_with_or_without_its_class(path):
    kind = type("Renamed", (ug.UnfoldedDetector,), {})
    detector = trained(kind(2))
    ug.save_detector(path, detector)
    loaded = ug.make_detector("unfolded", path)
    assert type(loaded) is kind and loaded.schedule() == detector.schedule()
    content = read_checkpoint(path)
    content[ENTRY]["subclass"]["parts"][0]["class"] = "Gone"
    torch.save(content, path)
    with pytest.warns(ug.DetectionWarning, match="Gone .* run as a plain detector=unfolded"):
        loaded = ug.make_detector("unfolded", path)
    assert content[ENTRY]["format_version"] == 1 and loaded.schedule() == detector.schedule()


def test_a_new_process_needs_only_the_classes(run_script):
    script = """
import pathlib, torch, unfolded_gamp as ug

class Net(ug.Denoiser):
    def __init__(self, width):
        super().__init__()
        self.net = torch.nn.Sequential(torch.nn.Linear(1, width), torch.nn.Dropout(), torch.nn.Linear(width, 1))

    def forward(self, r, tau, gain):
        share = self.net((gain / tau).log()[..., None]).sigmoid()
        return share[..., 0] * r.abs().square().sum(-1) / tau - 5, share * r, share[..., 0] * tau

recording = ug.simulate("cell", 4, users_per_cell=20, pilot_length=10)
if pathlib.Path("mine.ckpt").exists():
    result = ug.detect(recording, checkpoint="mine.ckpt")
else:
    detector = ug.RobustDetector(3, prior=ug.PerLayer(Net(4), 2)).eval()
    ug.save_detector("mine.ckpt", detector)
    result = ug.detect(recording, detector)
print(result.llr.sum())
"""
    (saving, _), (loading, _) = (run_script(script, threads="1") for _ in range(2))
    assert float(saving) == float(loading)
