"""Checking a recording's covariances, and bringing its gains into line with them."""

from dataclasses import replace

import numpy as np

from unfolded_gamp.errors import InputError, counted, require, warn
from unfolded_gamp.system.recording import Recording

# Rounding, as a share of a matrix's trace: about 100 times single precision's.
_ROUNDING = 1e-5
_AGREEMENT_DB = 0.1
_ENTRIES_AT_ONCE = 2**20


def clean_covariances(recording: Recording) -> Recording:
    """A copy with one form of covariances, exactly Hermitian and positive semi-definite, and the gains they imply.

    The recording's shapes must be full. Its gains may be None.
    """
    dense, listed = recording.covariances, recording.link_covariances
    if dense is not None:
        dense = positive_semidefinite("covariances", dense)
    stated = recording.gains is not None
    if not stated and dense is not None:
        recording = replace(recording, gains=_power(dense))
    elif not stated:
        if recording.coverage is None:
            raise InputError("link_covariances needs gains or coverage, to say which links they belong to")
        recording = replace(recording, gains=np.zeros(recording.coverage.shape))
    links = recording.link_pairs
    if listed is not None:
        have, need = len(listed), len(links[0])
        matrices, wanted = counted(have, "matrix", "matrices"), "is 1 link" if need == 1 else f"are {need:,} links"
        require(have == need, f"link_covariances has {matrices}, but there {wanted} in coverage")
        listed = positive_semidefinite("link_covariances", listed)
    gains = recording.gains.copy()
    if dense is None:
        assert listed is not None
        gains[links] = _reconcile(
            "link_covariances", listed, gains[links], covered=np.ones(len(listed), bool), stated=stated
        )
        return replace(recording, gains=gains, link_covariances=listed)
    if listed is not None:
        dense[links] = listed
    covered = np.zeros(gains.shape, bool)
    covered[links] = True
    gains = _reconcile("covariances", dense, gains, covered, stated)
    return replace(recording, gains=gains, covariances=dense, link_covariances=None)


def _power(matrices: np.ndarray) -> np.ndarray:
    """The mean of each diagonal."""
    return np.einsum("...ii->...", matrices).real / matrices.shape[-1]


def positive_semidefinite(name: str, given: np.ndarray) -> np.ndarray:
    """A complex128 copy without the rounding. An eigenvalue of -1e-7 times a strong gain would outweigh the noise."""
    antennas = given.shape[-1]
    cleaned = np.array(given, np.complex128, order="C")
    flat = cleaned.reshape(-1, antennas, antennas)
    step = max(_ENTRIES_AT_ONCE // antennas**2, 1)

    def refuse(faults: np.ndarray, first: int, what: str) -> None:
        index = [int(at) for at in np.unravel_index(first + faults.argmax(), given.shape[:-2])]
        message = f"{name} at index {index}, counted from 0, is not {what.format(faults.max())} of its trace"
        require(faults.max() <= _ROUNDING, message)

    for first in range(0, len(flat), step):
        part = flat[first : first + step]
        scale = np.maximum(np.abs(np.einsum("eii->ei", part)).sum(1), np.abs(part).max((1, 2)))
        scale[scale == 0] = 1
        mirrored = part.conj().swapaxes(1, 2)
        refuse(np.abs(part - mirrored).max((1, 2)) / scale, first, "Hermitian: it is off by {:.2g}")
        part[:] = (part + mirrored) / 2
        lowest = np.linalg.eigvalsh(part)[:, 0] / scale
        refuse(-lowest, first, "positive semi-definite: it has an eigenvalue of -{:.2g}")
        rounded = lowest < -1e-14
        powers, directions = np.linalg.eigh(part[rounded])
        mended = (directions * powers.clip(0)[:, None]) @ directions.conj().swapaxes(1, 2)
        part[rounded] = (mended + mended.conj().swapaxes(1, 2)) / 2
    return cleaned


def _reconcile(name: str, matrices: np.ndarray, gains: np.ndarray, covered: np.ndarray, stated: bool) -> np.ndarray:
    """The gains that go with ``matrices``, which are completed in place."""
    antennas, power = matrices.shape[-1], _power(matrices)
    given = power > 0
    with np.errstate(divide="ignore"):
        gaps = 10 * np.log10(power[given] / gains[given])
    differing = np.abs(gaps) > _AGREEMENT_DB
    if stated and differing.any():
        if any(np.allclose(power[given], level, rtol=1e-3, atol=0) for level in (1, 1 / antennas)):
            warn(f"{name} all have the same trace, so they are taken for correlation matrices and scaled by gains")
            matrices[given] *= (gains[given] / power[given])[:, None, None]
            power = _power(matrices)
        else:
            finite = gaps[differing & np.isfinite(gaps)]
            by = f", by {finite.min():+.1f} to {finite.max():+.1f} dB" if len(finite) else ", where the gain is 0"
            warn(
                f"the diagonals of {name} differ from gains on {differing.sum():,} of {len(gaps):,} links{by}; "
                f"{name} is used, so check that both have one unit"
            )
    blank = ~given & covered & (gains > 0)
    if blank.any():
        warn(f"{name} is all zero on {counted(blank.sum(), 'link')} with a positive gain; they are taken as gain·I")
        matrices[blank] = gains[blank][:, None, None] * np.eye(antennas)
    return np.where(given, power, gains)
