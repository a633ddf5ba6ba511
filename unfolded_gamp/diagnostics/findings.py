"""What the fit check reports."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from unfolded_gamp.errors import warn

# The kind of finding that says that the check itself has failed.
UNCHECKED = "unchecked"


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
        """Nothing called for a warning, and no part of the check has failed."""
        return not any(finding.is_fault for finding in self.findings)

    @property
    def disagrees(self) -> bool:
        """A fault was found in the data."""
        return any(finding.is_fault and finding.kind != UNCHECKED for finding in self.findings)

    @property
    def failures(self) -> tuple[Finding, ...]:
        """Of the check itself."""
        return tuple(finding for finding in self.findings if finding.kind == UNCHECKED)

    @property
    def verdict(self) -> str:
        """In a few words."""
        if not self.ok:
            return "see the warnings" if self.disagrees else "the check failed"
        return "see the note" if "detector" in self.kinds else "no clear disagreement"

    def with_findings(self, more: Iterable[Finding]) -> "Fit":
        """With the first of each kind that it lacks."""
        findings = list(self.findings)
        for finding in more:
            if all(finding.kind != known.kind for known in findings):
                findings.append(finding)
        return replace(self, findings=tuple(findings))

    @staticmethod
    def merged(parts: Sequence["Fit"]) -> "Fit":
        """Of several stretches or ranks: the mean of each AP's figures, and the first finding of each kind."""
        measured = [part for part in parts if len(part.aps)]
        findings = [finding for part in parts for finding in part.findings]
        if len(measured) < 2:
            return (measured[0] if measured else Fit()).with_findings(findings)
        aps, place, counts = np.unique(
            np.concatenate([part.aps for part in measured]), return_inverse=True, return_counts=True
        )
        figures = {
            name: np.bincount(place, np.concatenate([part.figures[name] for part in measured])) / counts
            for name in measured[0].figures
        }
        return Fit(aps, figures).with_findings(findings)


def listed(indices: Sequence[int]) -> str:
    return ", ".join(map(str, indices[:5])) + (", ..." if len(indices) > 5 else "") + ", counted from 0"


def at_aps(aps: Sequence[int], total: int) -> str:
    """Words for where a fault shows, with a space in front; none if it shows everywhere."""
    return "" if len(aps) == total else f" at {len(aps)} of {total} APs ({listed(aps)})"
