"""Baselines built on vector AMP. Shapes follow `layout.block`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection, Detector, Observer
from unfolded_gamp.detectors.stopping import SETTLED, decision_change, estimate_change
from unfolded_gamp.errors import require
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.gamp.refinement import steady_prior, step_forward
from unfolded_gamp.layout.block import Block, mix_antennas, outer_products, power
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation, TensorRecord
from unfolded_gamp.model.channel.isotropic import IsotropicPrior, SlabPosterior

# In units of the noise variance. An all-zero frame has no residual at all.
_LEAST_RESIDUAL = 1e-6
_PRIOR = IsotropicPrior()


@dataclass(frozen=True)
class _AmpState(TensorRecord):
    """X̂ for unit-norm pilots, [G, B, 1, 2, M, E], and the residual Z, [G, B, 1, 2, M, L]."""

    mean: Tensor
    residual: Tensor


class VampDetector(Detector):
    """Vector AMP (Liu and Yu), frame by frame. Over several APs, a user's evidence is summed.

    Its state evolution holds for long pilots. With few symbols for each antenna, one undecided user gives the M×M
    Onsager term a gain above 1 along its own direction, and the published iteration does not settle. Blending X̂ and Z
    cannot cure that; blending that matrix with the multiple of I that it tends to in a large system does.

    Args:
        iterations: the most that a frame gets.
        tolerance: ε of the paper's stopping rule, applied to each frame; 0 turns it off.
        damping: weight of the new X̂ and Z against their previous values. The published algorithm has 1.
        onsager_damping: weight of the Onsager matrix against the mean of its diagonal. The published algorithm has 1.
    """

    name = "vamp"
    framewise = True

    def __init__(
        self, iterations: int = 50, tolerance: float = 1e-9, damping: float = 1.0, onsager_damping: float = 1.0
    ) -> None:
        super().__init__(iterations, tolerance)
        require(0 < damping <= 1, f"detector.damping must lie in (0, 1], got {damping}")
        require(0 <= onsager_damping <= 1, f"detector.onsager_damping must lie in [0, 1], got {onsager_damping}")
        self.damping, self.onsager_damping = damping, onsager_damping

    def describe(self) -> dict[str, object]:
        description = {**super().describe(), "damping": self.damping}
        return description if self.onsager_damping == 1 else description | {"onsager_damping": self.onsager_damping}

    def forward(
        self,
        network: Network,
        received: Tensor | Observation,
        *,
        prior: Tensor | None = None,
        observer: Observer | None = None,
    ) -> Detection:
        seen = network.observe(received)
        windows, frames = seen.samples.shape[1:3]
        priors = steady_prior(network.chain, windows, network.n_users)[:, None].repeat(1, frames, 1)
        if prior is not None:
            priors[:, 0] = prior
        alone = seen.map(lambda values: values.flatten(1, 2)[:, :, None])
        result = self._detect_frames(network, alone, priors.flatten(0, 1))
        return Detection.in_sequence([result.of_windows(slice(t, None, frames)) for t in range(frames)])

    def _detect_frames(self, network: Network, seen: Observation, prior: Tensor) -> Detection:
        """Windows of one frame each, with log-odds ``prior`` [B, N]."""
        states = []
        for block in network.blocks:
            samples = seen.unweighted(seen.samples)[block.rows]
            states.append(_AmpState(samples.new_zeros(*samples.shape[:-1], block.users.shape[1]), samples))
        llr = prior[:, None]
        running = torch.arange(len(prior), device=network.device)
        finished, results = [], []
        for iteration in range(1, self.iterations + 1):
            old, old_llr = states, llr
            states, evidence = self._iterate(network, seen, old, prior)
            llr = evidence + prior[:, None]
            means = [state.mean for state in states]
            if iteration == self.iterations:
                done = torch.ones_like(running, dtype=torch.bool)
            elif self.tolerance:
                done = ~(estimate_change(network, [state.mean for state in old], means) >= self.tolerance)
            else:
                continue
            if not done.any():
                continue
            finished.append(running[done])
            results.append(
                Detection.checked(
                    network,
                    llr[done],
                    evidence[done],
                    network.estimates([mean[:, done] for mean in means]),
                    threshold=0.0,
                    iterations=iteration,
                    converged=decision_change(old_llr[done], llr[done]) < SETTLED,
                )
            )
            if done.all():
                break
            states = [state.of_windows(~done) for state in states]
            seen = seen.of_windows(~done)
            prior = prior[~done]
            llr = llr[~done]
            running = running[~done]
        return Detection.join(results).of_windows(torch.cat(finished).argsort())

    def _iterate(
        self, network: Network, seen: Observation, old: list[_AmpState], prior: Tensor
    ) -> tuple[list[_AmpState], Tensor]:
        blocks = network.blocks
        found = [_extrinsic(block, state, seen.of_aps(block.rows)) for block, state in zip(blocks, old, strict=True)]
        slabs = [_PRIOR.likelihood(block, extrinsic, 1.0) for block, extrinsic in zip(blocks, found, strict=True)]
        evidence = network.fuse((slab.evidence for slab in slabs), len(prior), 1)
        llr, states = evidence + prior[:, None], []
        for block, state, extrinsic, slab in zip(blocks, old, found, slabs, strict=True):
            posterior = _PRIOR.posterior(extrinsic, slab, block.gather(llr))
            onsager = self._onsager(posterior, state.residual)
            mean = posterior.mean()
            own = seen.of_aps(block.rows)
            # Where symbols are missing, this is the same algorithm on the shorter pilots.
            residual = own.weighted(own.samples - block.project(mean) + onsager / network.pilot_length)
            new = _AmpState(mean, own.unweighted(residual))
            states.append(new if self.damping == 1 else state.map(lambda a, b: a.lerp(b, self.damping), new))
        return states, evidence

    def _onsager(self, posterior: SlabPosterior, residual: Tensor) -> Tensor:
        """Z·Σₙ η′(rₙ). The denoiser's M×M derivative is a multiple of I, plus one of r·rᴴ for an undecided user."""
        extrinsic = posterior.extrinsic
        across = outer_products(extrinsic.mean, posterior.uncertainty * posterior.slab.shrinkage / extrinsic.variance)
        onsager = posterior.weight.sum(-1, keepdim=True) * residual + mix_antennas(across, residual)
        if self.onsager_damping == 1:
            return onsager
        mean_slope = (posterior.variance() / extrinsic.variance).sum(-1, keepdim=True)
        return (mean_slope * residual).lerp(onsager, self.onsager_damping)


def _extrinsic(block: Block, state: _AmpState, seen: Observation) -> Extrinsic:
    """R = X̂ + AᴴZ and its noise power τ².

    The published algorithm treats Gaussian pilots as if each had unit norm. ``nominal_energies`` puts back
    the small differences that our exact scaling took out, so that the results are the published ones.
    """
    mean = torch.addcmul(state.mean, block.nominal_energies, block.correlate(state.residual))
    level = seen.pool(power(state.residual)).clamp(min=_LEAST_RESIDUAL) * block.nominal_energies
    return Extrinsic(mean, level, seen.live_antennas, state.residual)


class SiAmpDetector(VampDetector):
    """Side-information-aided AMP (Wang, Liu, Zhang and Lau): each frame's prior follows from the one before."""

    name = "si_amp"
    sequential = True

    def forward(
        self,
        network: Network,
        received: Tensor | Observation,
        *,
        prior: Tensor | None = None,
        observer: Observer | None = None,
    ) -> Detection:
        seen = network.observe(received)
        results: list[Detection] = []
        for frame in range(seen.samples.shape[2]):
            results.append(super().forward(network, seen.of_frames(slice(frame, frame + 1)), prior=prior))
            prior = self.hand_over(network, results[-1])
        return Detection.in_sequence(results)

    def hand_over(self, network: Network, detection: Detection) -> Tensor:
        return step_forward(detection.evidence[:, -1] + network.chain.p_active.logit(), network.chain)
