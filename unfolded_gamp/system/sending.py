"""The data of a simulation: each user's code, and the bits and noise of each frame."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_gamp.errors import require
from unfolded_gamp.hardware import require_memory
from unfolded_gamp.system.arrays import phasors
from unfolded_gamp.system.channels import ChannelModel
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.front_end import FrontEnd
from unfolded_gamp.system.payload import Payload, unspread
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.seeding import normal, uniform

_USUAL_MODULATION = "qpsk"


def with_payload(deployment: Deployment, scenario: Scenario, generator: torch.Generator) -> Deployment:
    """With the scenario's data. What that leaves unset is as in the deployment's own payload, if it has one."""
    own, pilots = deployment.payload, deployment.pilots
    if own is not None and scenario.spreading_length in (None, len(own.spreading)):
        spreading = own.spreading
    else:
        spreading = _codes(pilots.detach(), scenario.spreading_length or 1, generator)
    payload = Payload(
        spreading,
        modulation=scenario.modulation or (_USUAL_MODULATION if own is None else own.modulation),
        symbols=scenario.data_symbols or (0 if own is None else own.symbols),
    )
    return replace(deployment, make_pilots=lambda: pilots, payload=payload)


def _codes(pilots: Tensor, length: int, generator: torch.Generator) -> Tensor:
    """[S, N] complex128 of uniform phases, each at the power of a sample of its user's pilot. S = 1 has no phase."""
    pilot_length, n_users = pilots.shape
    amplitudes = unspread(torch.linalg.vector_norm(pilots, dim=0).double().square(), pilot_length)
    if length == 1:
        return amplitudes
    require_memory(48 * length * n_users, f"the codes of {n_users:,} users and {length:,} samples", pilots.device)
    return amplitudes * phasors(2 * math.pi * uniform(generator, length, n_users)).to(pilots.device)


class DataSource:
    """One trial's data, from random streams of their own, so that the pilots' draws stay as they are."""

    def __init__(self, model: ChannelModel, front_end: FrontEnd, stream: Callable[[str], torch.Generator]) -> None:
        deployment, payload = model.deployment, model.payload
        assert payload is not None
        way_out = "scenario.data_symbols=0, and names.data=none for a recording's own, leave the data out"
        require(
            not model.max_delay,
            f"data cannot be simulated with max_delay={model.max_delay}: a late device's symbols would overlap "
            f"the next ones of the others; {way_out}",
        )
        require(
            deployment.pilot_correlation is None,
            "data cannot be simulated under the recording's or the model's drift, since its pilot_correlation, stated "
            f"or learned, says nothing of the samples after the pilot; {way_out}",
        )
        active = math.ceil(deployment.chain.p_active.expand(deployment.n_users).sum())
        samples = payload.n_samples * (deployment.n_aps * deployment.antennas + active * (1 + len(model.components)))
        what = f"a frame with {payload.symbols:,} data symbols of {len(payload.spreading):,} samples each"
        require_memory(64 * samples + deployment.n_users * payload.n_bits, what, deployment.device)
        self._model, self._payload, self._front_end = model, payload, front_end
        self._constellation = payload.constellation
        self._bits, self._noise, self._impulses = stream("bits"), stream("data_noise"), stream("data_impulses")

    def packets(self, users: Tensor) -> tuple[Tensor, Tensor]:
        """New bits for the active ``users``, as [N, B] bool, and what arrives of them, as `ChannelModel.sent_data`."""
        sent = uniform(self._bits, len(users), self._payload.n_bits) < 0.5
        bits = sent.new_zeros(self._model.deployment.n_users, self._payload.n_bits)
        bits[users] = sent
        return bits, self._model.sent_data(users, self._constellation.modulate(sent))

    def noise(self) -> Tensor:
        """[U, J·S, M] complex, with any impulses."""
        deployment = self._model.deployment
        dtype = deployment.sample_dtype
        white = normal(self._noise, deployment.n_aps, self._payload.n_samples, deployment.antennas, dtype=dtype)
        scale = deployment.noise_variance.sqrt().to(dtype.to_real())[:, None, None]
        return self._front_end.noise(scale * white, self._impulses)
