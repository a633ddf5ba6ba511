"""A user's own pilot sequences, in place of a family that is drawn."""

import hashlib
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.errors import InputError, require, warn


@dataclass(frozen=True)
class OwnPilots:
    """The same sequences in every deployment.

    Attributes:
        matrix: [L, N] complex64. Each column is scaled to unit norm, so that the scenario alone sets the SNR.
        digest: of the matrix.
        file: where it was read from, if it was.
    """

    matrix: Tensor = field(repr=False, compare=False)
    digest: str
    file: str | None = None

    @classmethod
    def of(cls, values: Any, file: str | None = None) -> Self:
        """From an array or a tensor, [L, N], real or complex, in any unit."""
        what = "scenario.pilots" if file is None else f"scenario.pilots={file}"
        if isinstance(values, Tensor):
            warn_if_gradient_is_lost(what, values)
            values = values.numpy(force=True)
        try:
            array = np.asarray(values).astype(np.complex128, casting="same_kind")
        except (TypeError, ValueError):
            raise InputError(f"{what} must be a family's name, a file or a numeric array") from None
        require(array.ndim == 2 and array.size, f"{what} has shape {list(array.shape)}; expected [L, N]")
        require(np.isfinite(array).all(), f"{what} holds NaN or Inf")
        peaks = np.abs(array).max(0)
        require(peaks.all(), f"{what}: the pilot of user {peaks.argmin()}, counted from 0, is all zero")
        length, n_users = array.shape
        if length > n_users:
            warn(f"{what} is read as {n_users} users with {length} symbols each; if its rows are users, transpose it")
        array = array / peaks  # or the squares of an extreme unit would overflow
        by_user = np.ascontiguousarray((array / np.linalg.norm(array, axis=0)).T, dtype=np.complex64)
        digest = hashlib.sha256(str(by_user.shape).encode() + by_user.tobytes()).hexdigest()[:12]
        return cls(torch.from_numpy(by_user).T, digest, file)

    def __str__(self) -> str:
        return self.file or f"<array {self.digest}>"


def warn_if_gradient_is_lost(what: str, values: Tensor) -> None:
    if values.requires_grad and torch.is_grad_enabled():
        warn(
            f"{what} is detached, so a gradient through the detector would be wrong. To learn pilots, use "
            "ug.Network.build(deployment, pilots=A); otherwise pass a tensor.detach()"
        )
