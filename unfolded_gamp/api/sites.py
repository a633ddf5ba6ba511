"""``model=`` on a detection and on a stream: learning a site's model, or reading one."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.traffic_choice import AUTO, MARKOV, choose_traffic
from unfolded_gamp.errors import require
from unfolded_gamp.io.site_models import load_model
from unfolded_gamp.layout.network import Network
from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.options import LearningOptions
from unfolded_gamp.learning.site.live import LiveSite
from unfolded_gamp.learning.site.result import SiteModel
from unfolded_gamp.learning.site.rounds import learn_site
from unfolded_gamp.learning.site.use import receiver_under
from unfolded_gamp.model.model import Model
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.system.recording import Recording


def saved_site(options: LearningOptions) -> SiteModel | None:
    """The one that ``model=`` names, unless that is to be learned."""
    model = options.model
    if model is None or options.learns_site:
        return None
    require(
        isinstance(model, SiteModel | str | Path),
        f"model must be learn, a file that model_output has written, a SiteModel or a Model; got {model!r}",
    )
    return load_model(model)


def default_gains(options: LearningOptions, site: SiteModel | None) -> Any:
    """For a recording that has none."""
    if site is not None:
        return site.stated_table()
    return 1.0 if options.learns_site else None


def with_site(site: SiteModel, known: Knowledge, options: LearningOptions, keep: Collection[str] = ()) -> Knowledge:
    """With the site's values and parts, except those that the user has set."""
    receiver = receiver_under(site.model, known.receiver, with_traffic=options.traffic == AUTO)
    return replace(known, recording=site.applied_to(known.recording, keep), receiver=receiver)


def beside_saved_site(site: SiteModel, context: LearningContext) -> LearningContext:
    """In which only what the user's settings ask for is learned."""
    options = context.options
    is_settled = options.drift == "auto" and not options.stated_drift.names and site.pilot_correlation is None
    return context.with_options(replace(options, drift="none")) if is_settled else context


def with_learned_site(known: Knowledge, context: LearningContext, given: Recording) -> tuple[Knowledge, SiteModel]:
    """From all frames. ``given`` is the recording before any survey was applied to it."""
    estimate = learn_site(known, context)
    site, start = estimate.as_site(given, given.n_frames), estimate.start
    learned = {name: getattr(site, name) for name in ("p_active", "p_stay", "noise_variance", "gain_scale_db")}
    learned |= {name: float(learned[name].mean()) for name in ("p_active", "p_stay")}
    found = replace(
        known,
        recording=site.applied_to(given),
        receiver=receiver_under(site.model, known.receiver, with_traffic=True),
        learned={name: learned[name] for name in start.learned},
        gain_scale_db=start.gain_scale_db,
        drift_searched=start.drift_searched,
        doubts=start.doubts,
    )
    return found, site


def with_live_site(known: Knowledge, context: LearningContext, given: Recording) -> Knowledge:
    """With a receiver that learns as it streams."""
    learner = LiveSite(known, context, given)
    receiver = replace(known.receiver, traffic=learner.traffic, learner=learner)
    return replace(known, recording=learner.first_guess, receiver=receiver)


class StreamSetting(NamedTuple):
    """What a stream starts with, and what learns beside it."""

    detector: Any
    network: Network
    traffic: Any
    learner: LiveSite | None = None


def stream_setting(
    model: Any, detector: LayeredDetector, network: Network, fronthaul: Fronthaul, traffic: Any
) -> StreamSetting:
    """For the ``model`` and the ``traffic`` that a `StreamingDetector` was given."""
    require(not isinstance(model, Model), "give a Model to the detector, as in ug.make_detector(model=...)")
    options = LearningOptions(model=model, traffic=traffic)
    site = saved_site(options)
    deployment = network.deployment()
    shape = (0, deployment.n_aps, deployment.received_length, deployment.antennas)
    recording = Recording.of_deployment(deployment, np.zeros(shape, np.complex64))
    known = Knowledge(recording, Receiver(detector, fronthaul=fronthaul, traffic=choose_traffic(traffic, detector)))
    if site is None:
        context = LearningContext(
            recording.received, options, network.device, network.dtype, model=known.receiver.model
        )
        learner = LiveSite(known, context)
        return StreamSetting(detector, network, learner.traffic or MARKOV, learner)
    known = with_site(site, known, options)
    network = Network.build(known.recording.deployment(network.device), network.dtype)
    return StreamSetting(known.receiver.detector, network, known.receiver.traffic or MARKOV)
