"""Whether the data fit the stated codes and modulation.

The linear decoder assumes no constellation, and gives each detected user's symbols plus noise of a known variance. With
the right codes their power is 1, and with the right modulation no other explains them better.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from unfolded_gamp.decoding.batch import Batch
from unfolded_gamp.decoding.decoder import Decoder
from unfolded_gamp.decoding.frames import Frames
from unfolded_gamp.decoding.linear import Equalised, equalise
from unfolded_gamp.decoding.linear_step import squared
from unfolded_gamp.decoding.unstated_ramps import unstated_ramps
from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.diagnostics.findings import Finding
from unfolded_gamp.diagnostics.guard import Guard
from unfolded_gamp.hardware import standard_arithmetic
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.model.model import Model
from unfolded_gamp.system.payload import BITS_PER_SYMBOL, Constellation

# About so many frames are examined, spread over the recording, until there are so many symbols.
_FRAMES, _ENOUGH_SYMBOLS = 16, 2000
# A user counts above these log-odds, since a false alarm has no symbols.
_SURE = 3.0
# The data's noise over the pilots', in the median frame.
_MOST_MISFIT = 2.5
# The symbols' power is wrong beyond this factor, and beyond so many standard errors.
_MOST_POWER, _DEVIATIONS = 2.0, 5.0
# Another distribution must be likelier by so many nats, in all and for each symbol.
_NATS, _NATS_EACH = 30.0, 0.08
_ANY = "any"


class _Examined(NamedTuple):
    """The sure users' symbols and their noise, [K] each, and the misfit of each frame that has any."""

    symbols: Tensor
    variances: Tensor
    misfits: Tensor

    @classmethod
    def of(cls, frames: Frames, found: Equalised) -> Self:
        # A missing symbol's variance is huge.
        counted = frames.active & (frames.llr > _SURE) & (found.variance < 1e3) & found.symbols.isfinite()
        return cls(
            found.symbols[counted].cpu(), found.variance[counted].cpu(), found.misfit[counted.any(2).any(0)].cpu()
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(torch.cat, zip(*parts, strict=True)))


class DataCheck:
    """Takes frames in order, and examines some: as stated, and with the phase ramps that the decoder would find."""

    def __init__(self, decoder: Decoder, n_frames: int) -> None:
        self._decoder, self._stride = decoder, max(n_frames // _FRAMES, 1)
        self._seen = self._due = 0
        self._as_stated: list[_Examined] = []
        self._with_ramps: list[_Examined] = []
        self._drifts = False
        self._guard = Guard()

    def wants(self, frames: int) -> bool:
        """Count the next so many frames, and say whether to `add` them."""
        self._seen += frames
        wanted = self._seen > self._due and sum(len(each.symbols) for each in self._as_stated) < _ENOUGH_SYMBOLS
        self._due += wanted * self._stride * frames
        return wanted and not self._guard.failures

    def add(self, network: Network, detection: Detection, seen: tuple[Observation, Observation], model: Model) -> None:
        """As a call of the decoder takes them."""
        self._guard.run(lambda: self._add(network, detection, seen, model), None)

    def findings(self) -> Iterator[Finding]:
        """At most one."""
        yield from self._guard.findings(self._findings)

    @torch.no_grad()
    @standard_arithmetic()
    def _add(self, network: Network, detection: Detection, seen: tuple[Observation, Observation], model: Model) -> None:
        batch = Batch.of(network, detection, received=seen[0], data=seen[1], payload=self._decoder.payload)
        frames = batch.frames(network, model)
        found = equalise(frames, frames.from_pilots())
        self._as_stated.append(_Examined.of(frames, found))
        if self._decoder.seeks_ramps and frames.ramps is None and (spread := unstated_ramps(frames, found).max()):
            frames = frames.with_ramps(spread.item())
            found = equalise(frames, frames.from_pilots())
        self._with_ramps.append(_Examined.of(frames, found))
        self._drifts |= network.pilot_correlation is not None

    def _findings(self) -> Iterator[Finding]:
        if not any(len(each.symbols) for each in self._as_stated):
            return
        payload = self._decoder.payload
        examined, turned = _Examined.joined(self._as_stated), _Examined.joined(self._with_ramps)
        likelihoods, with_ramps = (_log_likelihoods(each.symbols, each.variances) for each in (examined, turned))
        # Ramps can also turn symbols towards a wrong constellation, but less well than the right one explains them.
        if with_ramps[payload.modulation] > max(likelihoods.values()):
            examined, likelihoods = turned, with_ramps
        symbols, misfit = examined.symbols, examined.misfits.median().item()
        power, error = _power(symbols, examined.variances)
        wrong_power = not 1 / _MOST_POWER < power < _MOST_POWER and abs(power - 1) > _DEVIATIONS * error
        best = max(likelihoods, key=likelihoods.__getitem__)
        lead = likelihoods[best] - likelihoods[payload.modulation]
        drift = "but for a phase ramp" if self._drifts else "or state their drift, such as frequency_offset"
        changes = f"; and that channels last through the data, {drift}"
        if wrong_power or misfit > _MOST_MISFIT:
            what = f"the symbols have {max(power, 0):.2g} times their power"
            if not wrong_power:
                what = (
                    f"they leave {10 * math.log10(misfit):.0f} dB more noise than the pilots, as missed users also do"
                )
            yield Finding(
                "codes",
                f"the data do not fit the codes: {what}. Distrust the bits, and check that spreading is in the users' "
                f"order and the pilots' units; that a symbol is S={len(payload.spreading)} samples in a row{changes}",
            )
        elif lead > max(_NATS, _NATS_EACH * len(symbols)):
            advice = f"{best} explains them far better. Give modulation={best}, unless the bits are far from random"
            if best == _ANY:
                advice = (
                    f"they lie on no constellation that we know. Check that they are mapped as in TS 38.211{changes}"
                )
            yield Finding("modulation", f"the data do not fit modulation={payload.modulation}: {advice}")


def _power(symbols: Tensor, variances: Tensor) -> tuple[float, float]:
    """Of what was sent, and its standard error."""
    weights = (1 + variances) ** -2
    power = (weights * (squared(symbols) - variances)).sum() / weights.sum()
    spread = (weights * (squared(symbols) - variances - power)).square().sum().sqrt() / weights.sum()
    # Few or noisy symbols can agree by chance, so it is at least what Gaussian ones of the stated power would have.
    return power.item(), max(spread.item(), weights.sum().rsqrt().item())


def _log_likelihoods(symbols: Tensor, variances: Tensor) -> dict[str, float]:
    """Under each modulation, and under Gaussian symbols, which stand for `_ANY` other. A few may be outliers."""
    anything = -squared(symbols) / (1 + variances) - variances.log1p()
    found = {_ANY: anything.sum().item()}
    for name in BITS_PER_SYMBOL:
        points = Constellation.of(name, symbols.device).points
        by_point = -squared(symbols[:, None] - points) / variances[:, None]
        own = by_point.logsumexp(1) - (len(points) * variances).log()
        found[name] = torch.logaddexp(own + math.log(0.98), anything + math.log(0.02)).sum().item()
    return found
