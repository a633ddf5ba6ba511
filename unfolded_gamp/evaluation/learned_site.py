"""A comparison at the site that a model was learned on: what is drawn there, and what each detector gets.

Every detector is told the model's gains, noise and statistics, and those with layers also get its parts. ``traffic=``,
``NAME+markov`` and ``NAME+general`` replace its traffic. A study that sweeps the noise, p_active or p_stay tells each
point's own.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.errors import InputError, require, warn
from unfolded_gamp.evaluation.experiment import Arm, Experiment
from unfolded_gamp.evaluation.knowledge import MODEL, without_signals
from unfolded_gamp.learning.site.result import SiteModel, on_links
from unfolded_gamp.learning.site.use import receiver_under
from unfolded_gamp.model.channel.gain_mixture import GainMixturePrior
from unfolded_gamp.model.saved.weights import copy_of
from unfolded_gamp.receiver.bootstrap import front_end_of
from unfolded_gamp.system.simulator import Simulator

# Learned noise that is further than this from a scenario's was not learned at its SNR.
_NOISE_GAP_DB = 3.0
_STATISTICS = ("noise_variance", "p_active", "p_stay")


def gains_for(site: object) -> np.ndarray | None:
    """[N, U], for a recording that states none. None unless ``site`` is a model whose own recording had none."""
    if isinstance(site, SiteModel) and (site.stated_gains == 1).all():
        return np.full(site.sizes[:2], _scale(site))
    return None


def _scale(site: SiteModel) -> float:
    return 10 ** (site.gain_scale_db / 10)


def simulator_at(site: SiteModel, simulator: Simulator) -> Simulator:
    """A recording's draws follow the model. A simulated scenario's stay its own, in the deployment of `simulate`."""
    require(simulator.scenario.survey is None, "give survey or model, not both; a model holds all that a survey does")
    if simulator.recording is None:
        simulator = replace(simulator, one_site=True)
        _check_deployment(site, simulator)
        return simulator
    stated = simulator.recording.in_full_shapes()
    unscaled = stated
    if gains_for(site) is not None and np.allclose(stated.gains, _scale(site), rtol=1e-6, atol=0):
        unscaled = stated.scale_gains(1 / _scale(site))
    given = [name for name in ("p_active", "p_stay") if getattr(simulator.scenario, name) is not None]
    known = site.applied_to(unscaled, keep=given)
    prior = site.model.channel
    return replace(
        simulator,
        recording=known,
        unsurveyed=on_links(stated, site.links),
        own_front_end=front_end_of(site.model.output, map(torch.tensor, stated.received), simulator.device),
        gain_factors=(prior.factors_db, prior.weights) if isinstance(prior, GainMixturePrior) else None,
    )


def _check_deployment(site: SiteModel, simulator: Simulator) -> None:
    recording = without_signals(simulator.deployment())
    try:
        site.check_network(recording)
    except InputError as error:
        raise InputError(
            f"{error}. Give the scenario and the seed that simulate was given, or scenario=recording "
            "scenario.recording=FILE"
        ) from None
    require(
        np.array_equal(recording.link_pairs, site.links.T),
        "the model has other links than the scenario's coverage; use scenario=recording scenario.recording=FILE",
    )


def arm_at(site: SiteModel, arm: Arm, device: torch.device) -> Arm:
    """With the site's values, unless its name says what it is told. All but the published algorithms get its parts."""
    if arm.told is not None:
        return arm
    receiver = arm.receiver
    if isinstance(receiver.detector, LayeredDetector) and receiver.detector.takes_traffic:
        receiver = receiver_under(copy_of(site.model), receiver, with_traffic=not arm.traffic_chosen)
        receiver.detector.to(device)
    return replace(arm, told=MODEL, receiver=receiver)


def experiments_at(site: SiteModel, experiments: Sequence[Experiment]) -> list[Experiment]:
    """A study's. What it varies of the noise and the activity is told as it is, in place of the model's."""
    scenarios = [each.simulator.scenario for each in experiments]
    varied = tuple(name for name in _STATISTICS if len({repr(getattr(each, name)) for each in scenarios}) > 1)
    return [
        replace(
            each,
            simulator=simulator_at(site, each.simulator),
            arms=[arm_at(site, arm, each.simulator.device) for arm in each.arms],
            site=site,
            not_from_site=varied,
        )
        for each in experiments
    ]


def warn_of_other_noise(site: SiteModel, simulator: Simulator) -> None:
    """The check of the network cannot see this, since a model does not keep the noise that was stated."""
    if simulator.recording is None:
        gap = np.median(10 * np.log10(site.noise_variance / simulator.scenario.noise_variance))
        if abs(gap) > _NOISE_GAP_DB:
            warn(f"the model's noise is {gap:+.1f} dB from the scenario's; was it learned at another SNR?")
