"""Advice to learn the whole site: how to ask for it, and what else must change for it to cure a finding.

It is not given once ``model=learn`` has run, under torchrun, for 1-bit samples or a limit on the magnitude, or for
drift that ``drift=auto`` missed.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.layered import LayeredDetector

# The settings that ``model=learn`` leaves as the user gave them, by the kind of finding that they would then keep.
_IN_THE_WAY = {
    "scale": ("gain_scale_db", "noise_variance"),
    "gains": ("gain_scale_db",),
    "noise": ("noise_variance",),
    "residual": ("noise_variance",),
    "activity": ("p_active", "p_stay", "noise_variance"),
    "memory": ("p_stay",),
    "traffic": ("traffic=markov",),
    "frequency": ("drift=none",),
}
_REFUSED_BESIDE = ("traffic=learn",)
OUTPUT_KINDS = ("clipping", "impulses")


@dataclass(frozen=True)
class SiteLearning:
    """What ``model=learn`` could do for one run.

    Attributes:
        live: the run is a `StreamingDetector`, which takes Python arguments.
        refused: it cannot be had in this run, as under torchrun.
        has_site: the run is under a site's model, learned or saved.
        standing: the settings that the user has given, and that it would keep.
        beyond_detector: the kinds of finding whose cure this detector cannot use.
        incurable: those whose cure would replace a part of the user's own.
    """

    live: bool = False
    refused: bool = False
    has_site: bool = False
    standing: Collection[str] = ()
    beyond_detector: Collection[str] = ()
    incurable: Collection[str] = ()

    @classmethod
    def of(
        cls,
        detector: Detector,
        *,
        live: bool = False,
        refused: bool = False,
        standing: Collection[str] = (),
        has_site: bool = False,
    ) -> Self:
        """Without ``has_site``, an output channel of the detector is the user's own."""
        layered = isinstance(detector, LayeredDetector)
        takes_parts = isinstance(detector, LayeredDetector) and detector.form_name != "paper"
        has_output = isinstance(detector, LayeredDetector) and detector.model.output_in_layers is not None
        usable = {
            **dict.fromkeys((*OUTPUT_KINDS, "links", "gains"), takes_parts),
            **dict.fromkeys(("steady", "moved", "static"), layered and detector.uses_covariances),
            "frequency": detector.models_drift,
        }
        return cls(
            live=live,
            refused=refused,
            has_site=has_site,
            standing=standing,
            beyond_detector=[kind for kind, is_usable in usable.items() if not is_usable],
            incurable=OUTPUT_KINDS if has_output and not has_site else (),
        )

    def in_the_way(self, kind: str) -> list[str]:
        return [name for name in _IN_THE_WAY.get(kind, ()) if name in self.standing]

    def cure(self, kind: str, has_run: bool) -> str | None:
        """What to do about a finding of this kind, in words. None if learning the site is no cure."""
        if self.refused or kind in self.incurable:
            return None
        detector = "a RobustDetector" if self.live else "detector=robust"
        needs_detector = kind in self.beyond_detector
        if has_run:
            return f"give {detector}, which can use what is learned" if needs_detector else None
        words = 'give model="learn"' if self.live else "give model=learn"
        if needs_detector:
            words += f" and {detector}" if self.live else f" {detector}"
        if names := self.in_the_way(kind) + [name for name in _REFUSED_BESIDE if name in self.standing]:
            words += f" without your {' and '.join(names)}"
        return words
