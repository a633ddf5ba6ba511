"""What the fit check reports."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from unfolded_gamp.errors import warn


@dataclass(frozen=True)
class Finding:
    """One clear disagreement. ``kind`` is a word for programs (docs/fit.md lists them); ``message`` is the warning."""

    kind: str
    message: str

    @property
    def is_fault(self) -> bool:
        """Many real channels are static, padding is modelled, and a failing detector is not the data's fault."""
        return self.kind not in ("static", "missing", "detector")


def announce(findings: Iterable[Finding]) -> None:
    for finding in findings:
        if finding.is_fault:
            warn(finding.message)


@dataclass(frozen=True)
class Fit:
    """How well the data agrees with the model that it was detected under.

    Attributes:
        aps: [P], the APs that have links and held a signal in the examined frames.
        figures: [P] each, by name; `diagnostics.figures` defines them.
        findings: at most one of each kind. Empty if nothing clearly disagrees.
    """

    aps: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    figures: dict[str, np.ndarray] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()

    @property
    def kinds(self) -> list[str]:
        return [finding.kind for finding in self.findings]

    @property
    def ok(self) -> bool:
        """Nothing called for a warning."""
        return not any(finding.is_fault for finding in self.findings)

    @property
    def verdict(self) -> str:
        """In a few words."""
        if not self.ok:
            return "see the warnings"
        return "see the note" if "detector" in self.kinds else "no clear disagreement"

    @staticmethod
    def merged(parts: Sequence["Fit"]) -> "Fit":
        """Of several stretches or ranks: the mean of each AP's figures, and the first finding of each kind."""
        measured = [part for part in parts if len(part.aps)]
        if len(measured) < 2:
            return measured[0] if measured else Fit()
        aps, place, counts = np.unique(
            np.concatenate([part.aps for part in measured]), return_inverse=True, return_counts=True
        )
        figures = {
            name: np.bincount(place, np.concatenate([part.figures[name] for part in measured])) / counts
            for name in measured[0].figures
        }
        findings: dict[str, Finding] = {}
        for part in measured:
            for finding in part.findings:
                findings.setdefault(finding.kind, finding)
        return Fit(aps, figures, tuple(findings.values()))


def listed(indices: Sequence[int]) -> str:
    return ", ".join(map(str, indices[:5])) + (", ..." if len(indices) > 5 else "") + ", counted from 0"


def at_aps(aps: Sequence[int], total: int) -> str:
    """Words for where a fault shows, with a space in front; none if it shows everywhere."""
    return "" if len(aps) == total else f" at {len(aps)} of {total} APs ({listed(aps)})"
