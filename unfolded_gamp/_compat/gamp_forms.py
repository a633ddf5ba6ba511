"""``gamp.forms`` of 4249390. `_parts.FormStep` calls these methods, so overriding them takes effect."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from unfolded_gamp._compat.gamp_form import PAPER, POOLED
from unfolded_gamp._compat.gamp_state import BlockState
from unfolded_gamp._compat.model_channel_isotropic import posterior_variance, weigh_slab
from unfolded_gamp.gamp.controls import Control, Controls
from unfolded_gamp.gamp.output import noise_terms
from unfolded_gamp.layout.block import ANTENNA, FRAME, Block, mix_antennas, outer_products, power
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.model.channel.isotropic import Slab

# How far the residual power must be from the model's before the stated noise is doubted.
_STANDARD_ERRORS = 3.0
# A corrected noise variance is kept above this share of the residual power.
_LEAST_SHARE = 0.02


class Form(ABC):
    """The steps of an iteration that involve variances. ``alive`` is `Observation.alive`."""

    name: str
    noise = PAPER.noise  # it only marks that the noise is learned

    @abstractmethod
    def start(self, block: Block, alive: Tensor, length: int) -> tuple[Tensor, Tensor]:
        """The first ν^p and the first noise variance."""

    @abstractmethod
    def sharing(self, alive: Tensor) -> Tensor:
        """How many live antennas share each variance."""

    @abstractmethod
    def average(self, by_sample: Tensor, alive: Tensor) -> Tensor:
        """The mean over the samples that share a noise variance in a frame."""

    @abstractmethod
    def precision(self, by_sample: Tensor, alive: Tensor) -> Tensor:
        """ν^s as this form keeps it."""

    @abstractmethod
    def r_variance(self, block: Block, precision: Tensor) -> Tensor:
        """Line 14."""

    @abstractmethod
    def weigh(self, block: Block, pseudo: Tensor, r_variance: Tensor, alive: Tensor, scale: Control = 1.0) -> Slab:
        """Line 18, times ``scale``."""

    @abstractmethod
    def p_variance(
        self, block: Block, slab: Slab, r_variance: Tensor, weight: Tensor, doubt: Tensor, alive: Tensor
    ) -> Tensor:
        """Line 16, then Line 8 of the next iteration."""

    def noise_before(self, block: Block, seen: Observation, prediction: Tensor, old: BlockState) -> Tensor:
        """Noise learning that this iteration already uses."""
        return old.noise

    def noise_after(self, noise: Tensor, score: Tensor, p_variance: Tensor, alive: Tensor) -> Tensor:
        """Noise learning for the next iteration."""
        return noise

    def pseudo_observation(self, block: Block, anchor: Tensor, r_variance: Tensor, score: Tensor) -> Tensor:
        """Line 15: r̂."""
        return torch.addcmul(anchor, r_variance, block.correlate(score))

    def cross_antenna_term(
        self, pseudo: Tensor, slab: Slab, doubt: Tensor, score: Tensor, alive: Tensor, controls: Controls
    ) -> Tensor | None:
        """What an M×M Onsager term adds to ν^p·ŝ."""
        return None


class PaperForm(Form):
    """As published: a variance for every entry, and every antenna a virtual AP."""

    name, step, prior, noise = "paper", PAPER.step, PAPER.prior, PAPER.noise

    def start(self, block: Block, alive: Tensor, length: int) -> tuple[Tensor, Tensor]:
        p_variance = block.project_variances(block.p_active * block.gains)
        return p_variance.expand(*alive.shape[:-1], length), torch.ones_like(alive)

    def sharing(self, alive: Tensor) -> Tensor:
        return alive

    def average(self, by_sample: Tensor, alive: Tensor) -> Tensor:
        return by_sample.mean(-1, keepdim=True)

    def precision(self, by_sample: Tensor, alive: Tensor) -> Tensor:
        return by_sample

    def r_variance(self, block: Block, precision: Tensor) -> Tensor:
        return block.correlate_variances(precision).reciprocal()

    def noise_after(self, noise: Tensor, score: Tensor, p_variance: Tensor, alive: Tensor) -> Tensor:
        """Line 19."""
        total = (self.average(noise_terms(noise, score, p_variance), alive) * alive).sum(FRAME, keepdim=True)
        frames = alive.sum(FRAME, keepdim=True)
        return torch.where(frames > 0, total / frames.clamp(min=1), noise)

    def weigh(self, block: Block, pseudo: Tensor, r_variance: Tensor, alive: Tensor, scale: Control = 1.0) -> Slab:
        return weigh_slab(pseudo, r_variance, block.gains * alive, scale=scale)

    def p_variance(
        self, block: Block, slab: Slab, r_variance: Tensor, weight: Tensor, doubt: Tensor, alive: Tensor
    ) -> Tensor:
        return block.project_variances(posterior_variance(slab, r_variance, weight, doubt))


class PooledForm(Form):
    """One variance per AP and frame, an AP's antennas denoised together, and known interference.

    This drops both |A|² products, and lets the denoiser use every antenna's newest evidence.
    """

    name, step, prior, noise = "pooled", POOLED.step, POOLED.prior, POOLED.noise

    def start(self, block: Block, alive: Tensor, length: int) -> tuple[Tensor, Tensor]:
        shape = self.sharing(alive).shape
        p_variance = (block.p_active * block.gains).sum(-1, keepdim=True) / length
        return p_variance.expand(shape), (1 + block.interference).expand(shape)

    def sharing(self, alive: Tensor) -> Tensor:
        return alive.sum(ANTENNA, keepdim=True)

    def average(self, by_sample: Tensor, alive: Tensor) -> Tensor:
        by_antenna = by_sample.mean(-1, keepdim=True)
        if by_antenna.shape[ANTENNA] == 1:
            return by_antenna
        # Where every antenna is dead, any finite value serves.
        weights = alive + (self.sharing(alive) == 0)
        return (by_antenna * weights).sum(ANTENNA, keepdim=True) / weights.sum(ANTENNA, keepdim=True)

    def precision(self, by_sample: Tensor, alive: Tensor) -> Tensor:
        return self.average(by_sample, alive)

    def r_variance(self, block: Block, precision: Tensor) -> Tensor:
        return precision.reciprocal()

    def noise_before(self, block: Block, seen: Observation, prediction: Tensor, old: BlockState) -> Tensor:
        """The stated noise and interference, unless the window's residual clearly contradicts them.

        Line 19 would take tens of iterations to get there, and adds its sampling error where the statement
        is right.
        """
        stated, sharing = 1 + block.interference, self.sharing(seen.alive)
        measured = self.average(power(seen.samples - prediction), seen.alive).clamp(min=_LEAST_SHARE**3 * stated)
        quietest = torch.where(sharing > 0, measured, measured.amax(FRAME, keepdim=True)).amin(FRAME, keepdim=True)
        weights = sharing * (quietest / measured).clamp(max=1).square()
        total = weights.sum(FRAME, keepdim=True).clamp(min=1)
        excess = (weights * (measured - old.p_variance - stated)).sum(FRAME, keepdim=True) / total
        doubt = _STANDARD_ERRORS * quietest * (total * seen.samples.shape[-1]).rsqrt()
        # Zero within the doubt, and almost the whole excess far beyond it.
        correction = excess * (1 - (doubt / torch.maximum(excess.abs(), doubt)).square())
        return torch.maximum(stated + correction, _LEAST_SHARE * torch.minimum(quietest, stated)).expand_as(measured)

    def pseudo_observation(self, block: Block, anchor: Tensor, r_variance: Tensor, score: Tensor) -> Tensor:
        return block.correlate(r_variance * score, plus=anchor)

    def weigh(self, block: Block, pseudo: Tensor, r_variance: Tensor, alive: Tensor, scale: Control = 1.0) -> Slab:
        return weigh_slab(pseudo, r_variance, block.gains, self.sharing(alive), scale)

    def p_variance(
        self, block: Block, slab: Slab, r_variance: Tensor, weight: Tensor, doubt: Tensor, alive: Tensor
    ) -> Tensor:
        uncertain = (doubt * slab.explained).sum(-1, keepdim=True) / self.sharing(alive).clamp(min=1)
        return torch.addcmul(uncertain, weight.sum(-1, keepdim=True), r_variance) / (block.pilots.shape[1] // 2)

    def cross_antenna_term(
        self, pseudo: Tensor, slab: Slab, doubt: Tensor, score: Tensor, alive: Tensor, controls: Controls
    ) -> Tensor | None:
        if pseudo.shape[ANTENNA] == 1 or not controls.uses("cross_antenna"):
            return None
        matrix = outer_products(pseudo, doubt * slab.shrinkage) / score.shape[-1]
        # ν^p already holds the mean of the diagonal.
        trace = matrix.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None, None] / 2
        mean_diagonal = trace / self.sharing(alive).clamp(min=1)
        return controls.cross_antenna * (mix_antennas(matrix, score) - mean_diagonal * score)


FORMS: dict[str, Form] = {form.name: form for form in (PaperForm(), PooledForm())}
