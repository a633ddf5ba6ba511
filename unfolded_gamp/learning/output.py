"""The output channel: impulses, for each sample or shared by the antennas, and clipping.

A detection predicts each sample from all the others. Impulses show as heavy tails in what is left, and clipping as ties
in the samples themselves. Where neither shows under Gaussian noise, that one detection is all it costs. Otherwise
detection and the fit of the impulses take turns, and statistics that the recording lacks are learned with them.

Impulses are kept if weights from half of the frames make the other half clearly likelier. Clipping has nothing to fit,
so all frames judge it: it is kept if detection under it predicts the samples clearly better.

All APs share one part, whose levels lie 5 dB apart and go by each AP's own noise. An impulse that is then clipped shows
only that it passed the limit, so its level is underestimated. Transform coding hides the ties of clipping.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.detectors.inference import Beliefs
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.diagnostics.ramps import are_sparse
from unfolded_gamp.hardware import CPU
from unfolded_gamp.learning.base import Knowledge, LearningContext, Verdict
from unfolded_gamp.learning.drift.filling import filled_in
from unfolded_gamp.learning.drift.parts import with_learned_drift
from unfolded_gamp.learning.drift.search import believe_sample
from unfolded_gamp.learning.options import LEARN
from unfolded_gamp.learning.sample import Sample
from unfolded_gamp.learning.scale import estimate_scale
from unfolded_gamp.learning.statistics import (
    MOST_NOISE_ROUNDS,
    noise_has_settled,
    refine_statistics,
    with_statistics,
    without_learned_statistics,
)
from unfolded_gamp.model.output.base import OutputChannel, arguments_for
from unfolded_gamp.model.output.clipping import Clipping, clipped_sides
from unfolded_gamp.model.output.fitting import ImpulseFit, Residuals
from unfolded_gamp.model.output.impulses import Impulses
from unfolded_gamp.system.recording import Recording

_PART = "output"
# So many samples show impulses of any rate that matters. A larger network gives a random choice of its AP-frames.
_MOST_SAMPLES, _FEWEST_CELLS = 30_000, 8
_FEWEST_ROUNDS = 2
# A part must gain this many nats, and this many deviations of its frames' losses.
_LEAST_NATS, _DEVIATIONS = 15.0, 3.0
# And impulses this many for each sample. A few uncancelled users, or drift, leave tails that gain less.
_LEAST_NATS_A_SAMPLE = 0.02
# Fewer ties than this can be chance.
_FEWEST_TIES = 4
# Where a coarse converter rounds more of the samples to zero, the signal itself would pass for impulses.
_MOST_ZEROS = 0.25


def with_output(known: Knowledge, context: LearningContext) -> Knowledge:
    """Under ``model=learn``: with impulses, clipping or both in place of Gaussian noise, if the sample shows them."""
    return known if not context.options.learns_site or _waits_for_drift(known) else _with_output(known, context)


def _waits_for_drift(known: Knowledge) -> bool:
    """What drift leaves of a sparse pilot lies on its few symbols, and would pass for impulses."""
    return are_sparse(known.recording.pilots)


def _with_output(known: Knowledge, context: LearningContext) -> Knowledge:
    detector = known.receiver.detector
    layered = isinstance(detector, LayeredDetector) and detector.form_name != "paper"
    if not context.options.learns_site or not layered or known.receiver.model.output_in_layers is not None:
        return known
    if context.shared or context.sample is None:
        return known.with_verdict(Verdict(_PART, False, "Gaussian noise, as there are no samples of all APs to judge"))
    unknown = without_learned_statistics(known).recording.unknowns
    fronthaul = known.receiver.fronthaul
    # After transform coding no values tie, so the detector could not tell what was clipped.
    ties_arrive = fronthaul.scheme != "qf" or fronthaul.quantiser != "transform"
    clipped_share = _clipped_share(context.sample.frames[0]) if ties_arrive else 0.0
    search = _Search(context.sample, context, unknown)
    found = search.run(known.recording, may_clip=clipped_share > 0)
    if found.output is None:
        return known.with_verdict(Verdict(_PART, False, "Gaussian noise", found.nats))
    learned = known.learned | {name: getattr(found.recording, name) for name in unknown}
    known = replace(known, recording=found.recording, learned=learned).with_parts(output=found.output)
    if context.options.gain_scale_db == LEARN:
        known = _with_scale_again(known, context.with_parts(output=found.output))
    return known.with_verdict(Verdict(_PART, True, _words(found.output, clipped_share), found.nats))


def with_output_under_drift(known: Knowledge, context: LearningContext) -> Knowledge:
    """`with_output` again, once drift has been learned. Uncancelled, it hides weak impulses and can pass for them.

    What it had passed for had hidden some of it in turn, so it is then sought once more.
    """
    if context.options.learns_site and _waits_for_drift(known):
        return _with_output(known, context)
    verdicts = [verdict for verdict in known.verdicts if verdict.part == _PART]
    if not verdicts or not known.drift_searched or known.recording.pilot_correlation is None:
        return known
    if not verdicts[0].kept:
        return with_output(known, context)
    known = with_output(known.with_parts(output=None), context)
    context = context.with_parts(output=known.receiver.model.output)
    constant = replace(known, recording=replace(known.recording, pilot_correlation=None))
    again = with_learned_drift(constant, context)
    if again.recording.pilot_correlation is not None:
        return replace(again, doubts=known.doubts)
    return with_statistics(without_learned_statistics(known), context)


def _with_scale_again(known: Knowledge, context: LearningContext) -> Knowledge:
    """The gains' scale goes by the users' energies, which impulses had raised and clipping had lowered."""
    sample, filled = context.sample_for("gain_scale_db"), replace(context)
    vars(filled)["sample"] = filled_in(sample, believe_sample(context.model, context.lay_out(known.recording), sample))
    change_db = estimate_scale(without_learned_statistics(known).recording, filled)
    scale_db, recording = known.gain_scale_db + change_db, known.recording.scale_gains(10 ** (change_db / 10))
    learned = known.learned | {"gain_scale_db": scale_db}
    return replace(known, recording=recording, learned=learned, gain_scale_db=scale_db)


@dataclass(frozen=True)
class _Found:
    """An ``output`` channel or None, the ``recording`` with its statistics under that, and what it gains."""

    output: OutputChannel | None
    recording: Recording
    nats: float | None


class _Search:
    """Detection in turn with the fit. ``unknown`` names the statistics that are learned too."""

    def __init__(self, sample: Sample, context: LearningContext, unknown: Collection[str]) -> None:
        self.sample, self.context, self.unknown = sample, context, unknown
        frames = sample.frames[0]
        live = frames.flatten(2).any(2).nonzero()
        count = max(_MOST_SAMPLES // frames[0, 0].numel(), _FEWEST_CELLS)
        order = torch.randperm(len(live), generator=torch.Generator().manual_seed(context.options.seed), device=CPU)
        self.frames, self.aps = live[order[:count].sort().values].to(context.device).unbind(1)
        # Whole frames are held out. Of a single frame, only APs can be.
        _, places = (self.frames if self.frames.unique().numel() > 1 else self.aps).unique(return_inverse=True)
        self.folds = places % 2 == 1

    def run(self, recording: Recording, *, may_clip: bool) -> _Found:
        # One level is Gaussian noise. As a part, it makes every step predict the samples.
        _, plain = self._detect(recording, Impulses([0], [1]), learns=False)
        found = self._clipping(recording, plain) if may_clip else None
        return found if found is not None and found.output is not None else self._impulses(recording, plain)

    def _impulses(self, recording: Recording, plain: Residuals) -> _Found:
        zeros = (plain.received == 0) & plain.live
        if not self.folds.any() or zeros.sum() > _MOST_ZEROS * plain.live.sum():
            return _Found(None, recording, None)
        fit, gaussian = _likelier_kind(plain, clipped=False), plain.likelihood()
        if _shows_impulses(fit, gaussian, plain):
            learned, fit = self._take_turns(recording, fit, clipped=False)
            if _shows_impulses(fit, gaussian, plain):
                return self._concluded(fit.part(), learned, fit.held_out_likelihood() - gaussian)
        return _Found(None, recording, (fit.held_out_likelihood() - gaussian).sum().item())

    def _clipping(self, recording: Recording, plain: Residuals) -> _Found:
        """With the impulses, if any, that came before it."""
        output = Clipping()
        learned, residuals = self._detect(recording, output)
        fit = _likelier_kind(residuals, clipped=True) if self.folds.any() else None
        if fit is not None and _shows_impulses(fit, residuals.likelihood(clipped=True), residuals):
            learned, fit = self._take_turns(learned, fit, clipped=True)
            output, likelihood = Clipping(fit.part()), fit.held_out_likelihood()
        else:
            for _ in range(MOST_NOISE_ROUNDS if "noise_variance" in self.unknown else 0):
                before = learned
                learned, residuals = self._detect(before, output)
                if noise_has_settled(before, learned):
                    break
            likelihood = residuals.likelihood(clipped=True)
        gains = likelihood - plain.likelihood(clipped=True)
        return self._concluded(output, learned, gains) if _is_clear(gains) else _Found(None, recording, None)

    def _take_turns(self, recording: Recording, fit: ImpulseFit, *, clipped: bool) -> tuple[Recording, ImpulseFit]:
        """Detect and fit until the noise has settled."""
        for number in range(1, MOST_NOISE_ROUNDS + 1):
            before = recording
            recording, residuals = self._detect(before, Clipping(fit.part()) if clipped else fit.part())
            if number == 1:
                # What impulses had leaked into the predictions blurred the two kinds.
                fit = _likelier_kind(residuals, clipped=clipped)
            else:
                fit = ImpulseFit.of(residuals, shared=fit.shared, clipped=clipped)
            if number >= _FEWEST_ROUNDS and noise_has_settled(before, recording):
                break
        return recording, fit

    def _concluded(self, output: OutputChannel, recording: Recording, gains: Tensor) -> _Found:
        output = output.to(self.context.device)
        if set(self.unknown) - {"noise_variance"}:
            context = self.context.with_parts(output=output)
            recording, _ = refine_statistics(recording, self.unknown, self.sample, context, last=True)
        return _Found(output, recording, gains.sum().item())

    def _detect(self, recording: Recording, output: OutputChannel, learns: bool = True) -> tuple[Recording, Residuals]:
        """The recording with better statistics, if it ``learns`` any, and the residuals in units of its noise."""
        context = self.context.with_parts(output=output.to(self.context.device))
        recording, beliefs = refine_statistics(recording, self.unknown if learns else (), self.sample, context)
        residuals = self._residuals(beliefs)
        noise = np.broadcast_to(np.ravel(recording.noise_variance), beliefs.network.n_aps)
        return recording, residuals.in_units_of(residuals.noise.new_tensor(noise)[self.aps])

    def _residuals(self, beliefs: Beliefs) -> Residuals:
        network, seen, (layer, _) = beliefs.network, beliefs.seen, beliefs.plan.layer(0)
        pairs = zip(network.blocks, layer.predictions(network, seen, beliefs.state), strict=True)
        by_block = [arguments_for(seen.of_aps(block.rows), prediction) for block, prediction in pairs]
        rows = network.aps.argsort()[self.aps]
        by_quantity = zip(*by_block, strict=True)
        received, predicted, variance = (torch.cat(each).flatten(1, 2)[rows, self.frames] for each in by_quantity)
        # A frame whose numbers overflowed is predicted by nothing.
        sound = (predicted.isfinite() & variance.isfinite()).flatten(1).all(1)[:, None, None]
        return Residuals(
            received=received.to(torch.complex128),
            predicted=predicted.where(sound, 0).to(torch.complex128),
            variance=variance.where(sound, 1).double(),
            noise=network.noise_scale[rows].square(),
            folds=self.folds,
        )


def _clipped_share(frames: Tensor) -> float:
    """Of the values of [F, U, L, M]. A coarse converter makes ties too, but more of them just inside its extremes."""
    sizes, clipped = torch.view_as_real(frames).abs(), clipped_sides(frames) != 0
    by_antenna = (2, 4)
    inner = sizes.masked_fill(clipped, -1)
    next_inside = (inner == inner.amax(by_antenna, keepdim=True)) & ~clipped
    tied_inside = (next_inside.sum(by_antenna) - 1).clamp(min=0) * clipped.any(4).any(2)
    ties = int(clipped.sum())
    return ties / int(sizes.count_nonzero()) if ties >= max(_FEWEST_TIES, int(tied_inside.sum())) else 0.0


def _likelier_kind(residuals: Residuals, *, clipped: bool) -> ImpulseFit:
    kinds = (False, True) if residuals.received.shape[-1] > 1 else (False,)
    fits = [ImpulseFit.of(residuals, shared=shared, clipped=clipped) for shared in kinds]
    return max(fits, key=lambda fit: fit.held_out_likelihood().sum().item())


def _shows_impulses(fit: ImpulseFit, rival: Tensor, residuals: Residuals) -> bool:
    """Against the ``rival`` likelihood of each AP-frame."""
    gains = fit.held_out_likelihood() - rival
    return _is_clear(gains) and bool(gains.sum() > _LEAST_NATS_A_SAMPLE * residuals.live.sum())


def _is_clear(gains: Tensor) -> bool:
    """Of a part's nats in each AP-frame. A few frames may hold all that it gains, so its losses tell the chance."""
    deviation = (2 * gains.clamp(max=0).square().sum()).sqrt()
    return bool(gains.sum() > _LEAST_NATS + _DEVIATIONS * deviation)


def _words(output: OutputChannel, clipped_share: float) -> str:
    impulses = output.impulses if isinstance(output, Clipping) else output
    words = [f"clipping of {_percent(clipped_share)} of the values"] if isinstance(output, Clipping) else []
    if isinstance(impulses, Impulses):
        weights, excess = np.array(impulses.weights[1:]), 10 ** (np.array(impulses.levels_db[1:]) / 10) - 1
        strength = 10 * math.log10(np.average(excess, weights=weights))
        where = "symbols, on all antennas at once" if impulses.shared else "samples"
        words.append(f"impulses on {_percent(weights.sum())} of the {where}, {strength:.0f} dB above the noise")
    return ", and ".join(words)


def _percent(share: float) -> str:
    return f"{100 * share:.{0 if share >= 0.02 else 1 if share >= 0.001 else 2}f}%"
