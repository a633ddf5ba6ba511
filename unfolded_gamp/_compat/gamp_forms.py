"""The classes of the old module ``gamp.forms``, on the parts that replaced them."""

from torch import Tensor

from unfolded_gamp.gamp import form
from unfolded_gamp.gamp.form import FORMS
from unfolded_gamp.gamp.priors.isotropic import Slab, posterior_variance
from unfolded_gamp.layout.block import Block, mix_antennas, outer_products, power, sum_antennas


class Form(form.Form):
    def pseudo_observation(self, block: Block, anchor: Tensor, r_variance: Tensor, score: Tensor) -> Tensor:
        return anchor + r_variance * block.correlate(score)

    def noise_after(self, noise: Tensor, score: Tensor, p_variance: Tensor, alive: Tensor) -> Tensor:
        return self.noise.after(noise, score, p_variance, alive)


class PaperForm(Form):
    def __init__(self) -> None:
        super().__init__(**vars(form.PAPER))

    def r_variance(self, block: Block, precision: Tensor) -> Tensor:
        return block.correlate_variances(precision).reciprocal()

    def p_variance(
        self, block: Block, slab: Slab, r_variance: Tensor, weight: Tensor, doubt: Tensor, alive: Tensor
    ) -> Tensor:
        return block.project_variances(posterior_variance(slab, r_variance, weight, doubt))


class PooledForm(Form):
    def __init__(self) -> None:
        super().__init__(**vars(form.POOLED))
