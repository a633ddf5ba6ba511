"""One iteration of pooled GAMP that visits an AP's links in tiers. It runs on `Network.ranked`."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from unfolded_gamp._compat.gamp_damping import Damping
from unfolded_gamp._compat.gamp_form import POOLED
from unfolded_gamp._compat.gamp_layer import GampLayer
from unfolded_gamp._compat.gamp_steps_tiers import Sweep, TierState, start_tiers
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.steps.serial import SerialGamp
from unfolded_gamp.layout.block import Block
from unfolded_gamp.layout.observation import Observation


class TierLayer(GampLayer):
    """``visits`` are the tiers that it updates, in order; 0 is the strongest. The rest is as in `GampLayer`."""

    def __init__(self, visits: Sequence[int], controls: Controls, **options: bool) -> None:
        super().__init__(POOLED, controls, **options)
        self.visits, self.step = tuple(visits), SerialGamp(tuple(visits))

    def start_block(self, block: Block, seen: Observation) -> TierState:
        return start_tiers(block, seen)

    def _estimate_channels(
        self, block: Block, seen: Observation, old: Any, llr: Tensor, damping: Damping, initial: bool
    ) -> Any:
        prior, scale = self.form.prior, damping.controls.llr_scale
        sweep = Sweep(block, seen, old, self.noise_rule(seen), damping)
        visits = [number for number in self.visits if number < len(block.tiers)]
        others = {number: block.tiers[number].gather(llr) - sweep.evidence[number] for number in set(visits)}  # Line 7
        for number in visits:
            heard = sweep.hear(block.tiers[number], sweep.means[number])  # Lines 10-15
            weighed = prior.weigh(block.tiers[number], heard, scale)  # Line 18
            posterior = prior.denoise(heard, weighed, weighed.evidence + others[number], scale)  # Lines 16 and 17
            sweep.absorb(number, heard, posterior, weighed.evidence)  # Lines 8 and 9
        return sweep.state()
