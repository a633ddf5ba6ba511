"""The released test for frequency offsets, which `diagnostics.signatures.drift` has replaced, and a tone's wording."""

from collections.abc import Iterator

import numpy as np

from unfolded_gamp.diagnostics.figures import Measurement
from unfolded_gamp.diagnostics.findings import Finding


def frequency_offsets(seen: Measurement) -> Iterator[Finding]:
    """A residual that follows the strongest user's pilot times a phase ramp."""
    length, pilots = seen.samples.shape[3], seen.pilots
    power = np.square(abs(seen.residual)).mean(3).sum(2) / seen.alive.sum(2).clip(1)
    level, ramp = np.maximum(power, 1 + seen.interference[:, None]), np.arange(length)
    slopes = pilots * (ramp - (np.square(abs(pilots)) @ ramp)[..., None])
    along = np.square(abs(seen.residual @ slopes.conj()[..., None])).sum((2, 3)) / seen.alive.sum(2).clip(1)
    drifts = (along / (np.square(abs(slopes)).sum(2) * level).clip(1e-300))[seen.energies[..., 0] > 100 * level]
    if len(drifts) >= 8 and drifts.clip(max=6).mean() > 1.3 + 5 / len(drifts) ** 0.5:
        yield Finding("frequency", "strong users' phases drift along their pilots, as with carrier frequency offsets")


def tone_finding(peak: int, length: int, where: str) -> Finding:
    """``peak`` counts steps of 1/2L cycles per symbol."""
    what = f"a tone at {(peak / (2 * length) + 0.5) % 1 - 0.5:+.3f} cycles per symbol" if peak else "a DC offset"
    return Finding(
        "tone",
        f"received holds {what}{where}, which the detector takes for users; subtract it, or project it out of both "
        "received and pilots",
    )
