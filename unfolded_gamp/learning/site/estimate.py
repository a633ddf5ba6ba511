"""The maximisation step: from what the frames have shown to the network and the model to detect with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.learning.base import Knowledge, Verdict
from unfolded_gamp.learning.site.activity import fit_activity
from unfolded_gamp.learning.site.link_choice import FittedLinks, fit_links
from unfolded_gamp.learning.site.noise import NoiseSums, fit_noise
from unfolded_gamp.learning.site.result import SiteModel
from unfolded_gamp.learning.site.sightings import Sightings
from unfolded_gamp.learning.site.start import Scope
from unfolded_gamp.learning.survey.result import network_sizes, sketch_pilots
from unfolded_gamp.model.activity.base import TrafficModel, Users
from unfolded_gamp.model.model import Model
from unfolded_gamp.system.activity import MarkovChain
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.recording import Recording


@dataclass(frozen=True)
class Estimate:
    """The site as far as it is known. Each method learns one thing anew, always against what was ``stated``.

    Attributes:
        start: the `first_estimates`, whose network is ``stated``.
        verdicts: on what has been learned since, by part.
    """

    start: Knowledge
    stated: Deployment
    scope: Scope
    fitted: FittedLinks
    noise: Tensor
    chain: MarkovChain
    traffic: TrafficModel | None
    verdicts: dict[str, Verdict]

    @classmethod
    def at(cls, start: Knowledge, stated: Deployment, scope: Scope) -> Self:
        return cls(
            start=start,
            stated=stated,
            scope=scope,
            fitted=FittedLinks(stated.links, None, torch.zeros_like(stated.links.gains)),
            noise=stated.noise_variance,
            chain=stated.chain,
            traffic=start.receiver.traffic,
            verdicts={verdict.part: verdict for verdict in start.verdicts},
        )

    @property
    def deployment(self) -> Deployment:
        return replace(self.stated, links=self.fitted.links, noise_variance=self.noise, chain=self.chain)

    @property
    def model(self) -> Model:
        model = self.start.receiver.model.with_parts(activity=self.traffic)
        return model if self.fitted.mixture is None else model.with_parts(channel=self.fitted.mixture)

    @property
    def users(self) -> Users:
        deployment = self.deployment
        return Users(self.chain.to(deployment.device, torch.float32), deployment.strongest_aps, deployment.n_aps)

    def reads_samples_as(self, other: Self) -> bool:
        """Whether both have the same drift, and output channels of the same kind."""
        drifts = [each.stated.pilot_correlation is not None for each in (self, other)]
        return drifts[0] == drifts[1] and type(self.model.output) is type(other.model.output)

    def detects_as(self, other: Self) -> bool:
        """Whether nothing that bears on detection differs."""

        def values(estimate: Self) -> list[Tensor | None]:
            links, chain = estimate.fitted.links, estimate.chain
            of_links = [links.gains, links.covariances, links.steady]
            return [*of_links, estimate.noise, chain.p_active, chain.p_stay, estimate.stated.pilot_correlation]

        pairs = zip(values(self), values(other), strict=True)
        same = all(one is two if one is None or two is None else torch.equal(one, two) for one, two in pairs)
        return same and self.fitted.mixture is other.fitted.mixture and self.model.output is other.model.output

    def with_links(self, sightings: Sightings) -> Self:
        fitted = fit_links(self.stated.links, sightings, directions=self.scope.directions, mixture=self.scope.mixture)
        return replace(self, fitted=fitted).judged(*fitted.verdicts)

    def with_noise(self, stretches: Sequence[NoiseSums]) -> Self:
        is_stated = "noise_variance" in self.scope.stated
        if not is_stated and "noise_variance" not in self.scope.unknown:
            return self
        noise, verdict = fit_noise(stretches, self.stated.noise_variance, is_stated)
        return replace(self, noise=noise).judged(verdict)

    def with_chain(self, evidence: Tensor) -> Self:
        unknown, stated = (sorted(names - {"noise_variance"}) for names in (self.scope.unknown, self.scope.stated))
        if not unknown and not stated:
            return self
        chain, verdict = fit_activity(evidence, self.stated.chain, unknown=unknown, stated=stated)
        return replace(self, chain=chain).judged(verdict)

    def judged(self, *verdicts: Verdict) -> Self:
        return replace(self, verdicts=self.verdicts | {verdict.part: verdict for verdict in verdicts})

    def as_site(self, recording: Recording, n_frames: int) -> SiteModel:
        """``recording`` is as it was given, before any survey or scale."""
        links, n_users, verdicts = self.fitted.links, self.stated.n_users, dict(self.verdicts)
        pairs, scale_db = links.pairs.cpu().numpy(), self.start.gain_scale_db
        if "gain_scale_db" in self.start.learned:
            verdicts["gains"] = _after_scale(verdicts.get("gains"), scale_db)
        return SiteModel(
            sizes=network_sizes(recording),
            pilot_sketch=sketch_pilots(recording.pilots),
            links=pairs,
            stated_gains=recording.gains[tuple(pairs.T)].astype(np.float64),
            gain_scale_db=scale_db,
            gains=links.gains.cpu().numpy(),
            covariances=_array(links.covariances),
            steady=_array(links.steady),
            sightings=self.fitted.sightings.cpu().numpy(),
            noise_variance=self.noise.cpu().numpy(),
            p_active=self.chain.p_active.expand(n_users).cpu().numpy().copy(),
            p_stay=self.chain.p_stay.expand(n_users).cpu().numpy().copy(),
            pilot_correlation=_array(self.stated.pilot_correlation),
            model=self.model,
            verdicts=tuple(verdicts.values()),
            n_frames=n_frames,
        )


def _after_scale(verdict: Verdict | None, scale_db: float) -> Verdict:
    words = f"all moved by {scale_db:+.1f} dB"
    if verdict is None or not verdict.kept:
        return Verdict("gains", True, words)
    return replace(verdict, words=f"{words}, and then {verdict.words}")


def _array(values: Tensor | None) -> np.ndarray | None:
    return None if values is None else values.cpu().numpy()
