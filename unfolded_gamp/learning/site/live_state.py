"""A stream's `Estimate` as tensors and plain data, and back."""

from collections.abc import Callable
from dataclasses import astuple, replace
from typing import Any

import numpy as np
import torch

from unfolded_gamp.learning.base import Knowledge, Verdict
from unfolded_gamp.learning.site.estimate import Estimate
from unfolded_gamp.learning.site.link_choice import FittedLinks
from unfolded_gamp.learning.statistics import STATISTICS
from unfolded_gamp.model.saved.parts import Packer, Unpacker
from unfolded_gamp.system.activity import MarkovChain

_OF_LINKS = ("gains", "covariances", "steady")


def pack_estimate(estimate: Estimate) -> dict[str, Any]:
    start, stated, fitted, packer = estimate.start, estimate.stated, estimate.fitted, Packer()
    found_output = any(verdict.part == "output" and verdict.kept for verdict in start.verdicts)
    return {
        "start": {
            "statistics": [stated.chain.p_active, stated.chain.p_stay, stated.noise_variance],
            "pilot_correlation": _as_tensor(start.recording.pilot_correlation),
            "gain_scale_db": start.gain_scale_db,
            "learned": list(start.learned),
            "drift_searched": start.drift_searched,
            "verdicts": [astuple(verdict) for verdict in start.verdicts],
            "output": packer.add(start.receiver.model.output) if found_output else None,
        },
        "links": [getattr(fitted.links, name) for name in _OF_LINKS],
        "mixture": None if fitted.mixture is None else packer.add(fitted.mixture),
        "sightings": fitted.sightings,
        "link verdicts": [astuple(verdict) for verdict in fitted.verdicts],
        "noise": estimate.noise,
        "chain": [estimate.chain.p_active, estimate.chain.p_stay, estimate.chain.p_start],
        "verdicts": [astuple(verdict) for verdict in estimate.verdicts.values()],
        "parts": packer.packed,
    }


def unpack_estimate(saved: dict[str, Any], known: Knowledge, starting_at: Callable[[Knowledge], Estimate]) -> Estimate:
    """``known`` is what the stream was given."""
    unpacker = Unpacker(saved["parts"], "the stream's state")

    def part(place: int | None) -> Any:
        return None if place is None else unpacker.load(place, unpacker.build(place))

    estimate = starting_at(_unpack_start(saved["start"], known, part(saved["start"]["output"])))
    device = estimate.stated.device
    values = (each if each is None else each.to(device) for each in saved["links"])
    by_name: dict[str, Any] = dict(zip(_OF_LINKS, values, strict=True))
    links = replace(estimate.stated.links, **by_name)
    link_verdicts = tuple(Verdict(*each) for each in saved["link verdicts"])
    return replace(
        estimate,
        fitted=FittedLinks(links, part(saved["mixture"]), saved["sightings"].to(device), link_verdicts),
        noise=saved["noise"].to(device),
        chain=MarkovChain(*saved["chain"]).to(device),
    ).judged(*(Verdict(*each) for each in saved["verdicts"]))


def _unpack_start(saved: dict[str, Any], known: Knowledge, output: Any) -> Knowledge:
    values: dict[str, Any] = {
        name: each.cpu().numpy() for name, each in zip(STATISTICS, saved["statistics"], strict=True)
    }
    correlation, scale_db = saved["pilot_correlation"], saved["gain_scale_db"]
    recording = known.recording.scale_gains(10 ** (scale_db / 10)) if scale_db else known.recording
    start = replace(
        known,
        recording=replace(
            recording, pilot_correlation=None if correlation is None else correlation.cpu().numpy(), **values
        ),
        learned={name: values.get(name, scale_db) for name in saved["learned"]},
        gain_scale_db=scale_db,
        drift_searched=saved["drift_searched"],
        verdicts=tuple(Verdict(*each) for each in saved["verdicts"]),
    )
    return start if output is None else start.with_parts(output=output)


def _as_tensor(values: np.ndarray | None) -> torch.Tensor | None:
    return None if values is None else torch.from_numpy(np.array(values))
