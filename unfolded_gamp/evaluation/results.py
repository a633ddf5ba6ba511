"""From finished batches to the content of results.json."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from unfolded_gamp.evaluation.arm import Arm, present
from unfolded_gamp.evaluation.experiment import Experiment
from unfolded_gamp.evaluation.monte_carlo import Batch, Outcome, clusters, gather
from unfolded_gamp.evaluation.timing import hardware_of, times_of
from unfolded_gamp.scoring import packets
from unfolded_gamp.scoring.equal_error import equal_error_rate
from unfolded_gamp.scoring.intervals import FEWEST_DEPLOYMENTS, paired_ratio_interval, ratio_half_width
from unfolded_gamp.scoring.metrics import THRESHOLDS, nmse_gap, summarise

# Raised only when an earlier release would misread results.json.
FORMAT_VERSION = 1
_BY_FRAME = ("misses", "false_alarms", "actives", "inactives", "error", "energy", "mse", "link_error", "live_links")
_BY_SEED = ("edr", "miss_rate", "false_alarm_rate", "equal_error_rate", "nmse_db", "chosen_on_validation")
_PACKETS_BY_SEED = ("lost_packet_rate", "invented_packet_rate", "bit_error_rate")
# At a low SNR, a sound detector's NMSE lies about 0 dB.
_WORSE_THAN_ZERO_DB = 1.0


def summarise_outcome(experiment: Experiment, outcome: Outcome) -> dict[str, Any]:
    batches = outcome.batches
    reported = experiment.reported if batches else {}
    hardware = hardware_of(batches)
    devices = sorted({name.partition(" ")[0] for name in hardware}) or [experiment.simulator.device.type]
    return {
        "settings": experiment.describe() | {"device": " and ".join(devices)},
        "hardware": hardware,
        "snr_db": experiment.simulator.snr_db,
        "trials": sum(batch["trials"] for batch in batches),
        "deployments": len(batches),
        "too_few_deployments": len(batches) < FEWEST_DEPLOYMENTS,
        "stopped_by": outcome.stopped_by,
        "simulation_seconds": sum(batch["simulation_seconds"] for batch in batches),
        "operating_point": operating_point(experiment),
        "detectors": {label: _summarise_seeds(experiment, arms, batches) for label, arms in reported.items()},
        "state_evolution": average_predictions([batch["predictions"] for batch in batches]),
    }


def average_predictions(by_deployment: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """State evolution for each arm that has it: the curves by iteration, and where they end."""
    present = [predictions for predictions in by_deployment if predictions]
    if not present:
        return {}
    averages: dict[str, Any] = {}
    for label, names in present[0].items():
        curves = {name: np.mean([each[label][name] for each in present], 0).tolist() for name in names}
        averages[label] = {
            **{name: curve[-1] for name, curve in curves.items()},
            **{f"{name}_by_iteration": curve for name, curve in curves.items()},
            "deployments": len(present),
        }
    return averages


def operating_point(experiment: Experiment) -> dict[str, Any] | None:
    """None where each detector decides as it sees fit."""
    for arm in experiment.arms:
        if point := present(false_alarm=arm.false_alarm, top=arm.top):
            return point
    return None


def _summarise_seeds(experiment: Experiment, arms: Sequence[Arm], batches: Sequence[Batch]) -> dict[str, Any]:
    """Counts are the seeds' mean in each trial, so the intervals are those of the draws."""
    summary = _summarise(experiment, arms, batches)
    if len(arms) == 1:
        return summary
    each = [_summarise(experiment, [arm], batches) for arm in arms]
    # These are not linear in the counts.
    for name in ("equal_error_rate", "nmse_db", "nmse_pooled_db", "link_nmse_db", "nmse_gap_db"):
        values = [own[name] for own in each]
        summary[name] = None if None in values else float(np.mean(values))
    seeds = {name: [own[name] for own in each] for name in (*_BY_SEED, *_PACKETS_BY_SEED) if name in summary}
    return summary | {"chosen_on_validation": {}, "seeds": {"checkpoints": list(arms[0].checkpoints), **seeds}}


def _mean(batches: Sequence[Batch], arms: Sequence[Arm], name: str) -> np.ndarray:
    """One score over all batches, as the mean of several training seeds."""
    values = [gather(batches, arm.label, name) for arm in arms]
    return values[0] if len(values) == 1 else np.mean(values, 0)


def _scores(experiment: Experiment, arms: Sequence[Arm], batches: Sequence[Batch]) -> dict[str, np.ndarray]:
    """[trials, frames] each."""
    names = (*_BY_FRAME, *(packets.COUNTS if experiment.decoding_of(arms[0]) else ()))
    return {name: _mean(batches, arms, name) for name in names}


def _summarise(experiment: Experiment, arms: Sequence[Arm], batches: Sequence[Batch]) -> dict[str, Any]:
    arm, groups, values = arms[0], clusters(batches), partial(_mean, batches, arms)
    reported = list(experiment.reported.values())
    scores, first = (_scores(experiment, each, batches) for each in (arms, reported[0]))
    errors, first_errors = ((each["misses"] + each["false_alarms"]).sum(1) for each in (scores, first))
    comparisons = max(sum(not each[0].is_bound for each in reported[1:]), 1)
    scenario, fronthaul = experiment.simulator.scenario, arm.receiver.fronthaul
    sizes = (scenario.pilot_length, scenario.antennas, max(batch["most_links"] for batch in batches))
    bits = fronthaul.resolved(*sizes).bits
    inactive_above, active_above = values("above").sum(0)
    iterations = float(values("iterations").mean())
    summary = {
        **summarise(scores, groups),
        **_equal_error(arms, batches, frames=scores["actives"].shape[1]),
        **nmse_gap(scores, first, groups),
        **_ratio("edr", errors, first_errors, groups, comparisons),
        **_ratio("misses", scores["misses"].sum(1), first["misses"].sum(1), groups, comparisons),
        **present(decode=experiment.decoding_of(arm)),
        **_packet_ratios(experiment, scores, first, groups),
        "bound": arm.is_bound,
        "iterations": iterations,
        # Batches of earlier releases have no count.
        "layers": batches[-1].get("layers", {}).get(arm.label),
        "complexity": _complexity(arm, batches, iterations),
        "unconverged_trials": math.ceil((1 - values("converged")).sum()),
        "diverged_trials": math.ceil(values("diverged").sum()),
        **times_of(batches, [each.label for each in arms]),
        "mean_latency": None if arm.receiver.uses_all_frames else arm.receiver.mean_latency,
        "fronthaul_bits": bits,
        "fronthaul_capacity": None if bits is None else bits * fronthaul.values_per_frame(*sizes),
        "chosen_on_validation": batches[0]["choices"][arm.label],
        "errors_by_trial": errors.tolist(),
        "tradeoff": {
            "threshold_shift": THRESHOLDS.tolist(),
            "false_alarm_rate": (inactive_above / max(scores["inactives"].sum(), 1)).tolist(),
            "miss_rate": ((scores["actives"].sum() - active_above) / max(scores["actives"].sum(), 1)).tolist(),
        },
        **_by_iteration(arms, batches, scores),
    }
    summary["diverged"] = _has_diverged(arm, summary, trials=len(errors))
    if experiment.score_all_frames:
        summary["by_frame"] = []
        frames, _ = experiment.layout
        for frame in range(frames):
            own, firsts = _of_frame(scores, frame), _of_frame(first, frame)
            summary["by_frame"].append(summarise(own, groups) | nmse_gap(own, firsts, groups))
    return summary


def _ratio(name: str, counts: np.ndarray, first: np.ndarray, groups: np.ndarray, comparisons: int) -> dict[str, Any]:
    """To the first detector's counts in the same trials."""
    half_width = ratio_half_width(counts, first, groups)
    paired = paired_ratio_interval(counts, first, groups, comparisons=comparisons)
    return {
        f"{name}_over_first": float(counts.sum() / first.sum()) if first.sum() else None,
        f"{name}_over_first_interval": [end if np.isfinite(end) else None for end in paired],
        f"{name}_over_first_half_width": half_width if np.isfinite(half_width) else None,
    }


def _packet_ratios(
    experiment: Experiment, scores: dict[str, np.ndarray], first: dict[str, np.ndarray], groups: np.ndarray
) -> dict[str, Any]:
    """Of the packets lost, and of the ``packet_errors``: those lost or invented. Nothing unless both decode."""
    if "lost_packets" not in scores or "lost_packets" not in first:
        return {}
    _, *others = (arms[0] for arms in experiment.reported.values())
    comparisons = max(sum(not arm.is_bound and experiment.decoding_of(arm) is not None for arm in others), 1)
    lost, first_lost = (each["lost_packets"].sum(1) for each in (scores, first))
    invented, first_invented = (each["false_alarms"].sum(1) for each in (scores, first))
    return {
        **_ratio("lost_packets", lost, first_lost, groups, comparisons),
        **_ratio("packet_errors", lost + invented, first_lost + first_invented, groups, comparisons),
    }


def _has_all(batches: Sequence[Batch], arms: Sequence[Arm], name: str) -> bool:
    return all(name in batch["arms"][arm.label] for batch in batches for arm in arms)


def _equal_error(arms: Sequence[Arm], batches: Sequence[Batch], frames: int) -> dict[str, Any]:
    """Batches of earlier releases have only the ROC's counts, which are coarser."""

    def histogram(batch: Batch, arm: Arm) -> np.ndarray:
        own = {name: np.array(values) for name, values in batch["arms"][arm.label].items()}
        if fine:
            return own["between"].sum(0)
        totals = [[own["inactives"].sum()], [own["actives"].sum()]]
        return -np.diff(own["above"].sum(0), prepend=totals, append=0)

    fine = _has_all(batches, arms, "between")
    histograms = np.array([np.mean([histogram(batch, arm) for arm in arms], 0) for batch in batches])
    return equal_error_rate(histograms, worth=1 / frames if len(batches) < FEWEST_DEPLOYMENTS else math.inf)


def _complexity(arm: Arm, batches: Sequence[Batch], iterations: float) -> dict[str, Any] | None:
    """The mean over the deployments. None from batches of earlier releases."""
    counts = [batch["complexity"][arm.label] for batch in batches if arm.label in batch.get("complexity", {})]
    if not counts:
        return None
    found = {"per_iteration": None, "per_frame": None, "trained_parameters": counts[0]["trained_parameters"]}
    if any(each["per_iteration"] is None for each in counts):
        return found
    each_iteration = float(np.mean([each["per_iteration"] for each in counts]))
    once = float(np.mean([each["beside_iterations"] or 0 for each in counts]))
    return found | {"per_iteration": each_iteration, "per_frame": each_iteration * iterations + once}


def _by_iteration(arms: Sequence[Arm], batches: Sequence[Batch], scores: dict[str, np.ndarray]) -> dict[str, Any]:
    """The curves that every batch has. A seed with fewer layers keeps its last value."""
    curves = {}
    for name, recorded, total in (
        ("edr", "errors", (scores["actives"] + scores["inactives"]).sum()),
        ("mse", "mse", len(scores["mse"])),
        ("nmse_db", "nmse_db", np.count_nonzero(scores["energy"])),
    ):
        if total and _has_all(batches, arms, f"{recorded}_by_iteration"):
            sums = [gather(batches, arm.label, f"{recorded}_by_iteration").sum(0) for arm in arms]
            padded = [np.pad(each, (0, max(map(len, sums)) - len(each)), "edge") for each in sums]
            curves[f"{name}_by_iteration"] = (np.mean(padded, 0) / total).tolist()
    return curves


def _has_diverged(arm: Arm, summary: dict[str, Any], trials: int) -> bool:
    """It overflowed in most trials, or did clearly worse than calling everyone silent.

    That would miss every active user, and have an NMSE of 0 dB. At a given operating point, the first says nothing.
    """
    (_, actives), (_, decisions) = summary["miss_rate_counts"], summary["edr_counts"]
    lowest_edr, _ = summary["edr_interval"]
    own_decisions = arm.false_alarm is None and arm.top is None
    wrong_decisions = own_decisions and actives > 0 and lowest_edr > actives / decisions
    wrong_estimates = (summary["nmse_db"] or 0) - (summary["nmse_db_half_width"] or 0) > _WORSE_THAN_ZERO_DB
    return bool(2 * summary["diverged_trials"] > trials or wrong_decisions or wrong_estimates)


def _of_frame(scores: dict[str, np.ndarray], frame: int) -> dict[str, np.ndarray]:
    return {name: score[:, [frame]] for name, score in scores.items()}
