"""What ``io.detections`` of dc70a85 has lost."""

from typing import Any

from unfolded_gamp.receiver.fit.findings import Fit


def fit_arrays(fit: Fit) -> dict[str, Any]:
    """The fit check's outcome under the keys of the file format. Text is one string, which MATLAB does not pad."""
    return {
        "fit_ok": fit.ok,
        "fit_kinds": " ".join(fit.kinds),
        "fit_messages": "\n".join(finding.message for finding in fit.findings),
        "fit_aps": fit.aps,
        **{f"fit_{name}": values for name, values in fit.figures.items()},
    }
