"""The layers for a network whose links have covariances: the beamwise steps under the directional prior."""

from dataclasses import replace
from typing import Any

from unfolded_gamp._compat.gamp_damping import Damping
from unfolded_gamp._compat.gamp_ep_layer import EpLayer
from unfolded_gamp._compat.gamp_form import Form
from unfolded_gamp._compat.gamp_layer import GampLayer
from unfolded_gamp._compat.gamp_state import BlockState, State
from unfolded_gamp._compat.gamp_steps_beamwise import BeamEpStep, BeamGampStep
from unfolded_gamp._compat.gamp_steps_ep import SiteState
from unfolded_gamp._compat.model_channel_directional import DirectionalPrior
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.noise import CheckedNoise
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation

BEAMS = Form("beams", BeamGampStep(), DirectionalPrior(), CheckedNoise())


def without_dead_antennas(network: Network, seen: Observation) -> Network:
    """A dead antenna's zeros would contradict the direction of every strong link, so it leaves their covariances."""
    # On the CPU, looking costs less than a covariance for each frame. Elsewhere it would wait for the device.
    if seen.alive.is_cpu and (seen.alive == seen.alive[..., :1, :]).all():
        return network
    blocks = (replace(own, beams=own.beams and own.beams.on_antennas(seen.alive[own.rows])) for own in network.blocks)
    return replace(network, blocks=tuple(blocks))


class BeamGampLayer(GampLayer):
    def __init__(self, controls: Controls, **options: Any) -> None:
        super().__init__(BEAMS, controls, **options)

    def forward(self, network: Network, seen: Observation, state: State, controls: Controls | None = None) -> State:
        return super().forward(without_dead_antennas(network, seen), seen, state, controls)


class BeamEpLayer(EpLayer):
    """It can also follow a `BeamGampLayer`. ``focus`` is that of `EpStep`."""

    def __init__(self, controls: Controls, focus: float | None = None, **options: Any) -> None:
        super().__init__(controls, BeamEpStep(focus), BEAMS, **options)

    def forward(self, network: Network, seen: Observation, state: State, controls: Controls | None = None) -> State:
        network = without_dead_antennas(network, seen)
        if isinstance(state.blocks[0], BlockState):
            state = replace(state, blocks=self._sites(network, seen, state))
        return super().forward(network, seen, state, controls)

    def _sites(self, network: Network, seen: Observation, state: State) -> tuple[SiteState, ...]:
        sites = []
        for block, old in zip(network.blocks, state.blocks, strict=True):
            heard = BEAMS.step.recall(block, seen.of_aps(block.rows), old)
            posterior = BEAMS.prior.denoise(heard, BEAMS.prior.weigh(block, heard, 1.0), block.gather(state.llr), 1.0)
            sites.append(self.step.absorb(block, SiteState.without_sites(old), heard, posterior, Damping(Controls())))
        return tuple(sites)
