"""From finished batches to the content of results.json."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from unfolded_gamp.evaluation.experiment import Arm, Experiment
from unfolded_gamp.evaluation.monte_carlo import Batch, Outcome, clusters, errors_and_decisions, gather
from unfolded_gamp.scoring.intervals import FEWEST_DEPLOYMENTS, paired_ratio_interval, ratio_half_width
from unfolded_gamp.scoring.metrics import THRESHOLDS, nmse_gap, summarise

# Raised only when an earlier release would misread results.json.
FORMAT_VERSION = 1
_BY_FRAME = ("misses", "false_alarms", "actives", "inactives", "error", "energy", "mse", "link_error", "live_links")


def summarise_outcome(experiment: Experiment, outcome: Outcome) -> dict[str, Any]:
    batches = outcome.batches
    detectors = {arm.label: _summarise_arm(experiment, arm, batches) for arm in experiment.arms} if batches else {}
    return {
        "settings": experiment.describe(),
        "snr_db": experiment.simulator.snr_db,
        "trials": sum(batch["trials"] for batch in batches),
        "deployments": len(batches),
        "too_few_deployments": len(batches) < FEWEST_DEPLOYMENTS,
        "stopped_by": outcome.stopped_by,
        "simulation_seconds": sum(batch["simulation_seconds"] for batch in batches),
        "detectors": detectors,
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


def _summarise_arm(experiment: Experiment, arm: Arm, batches: Sequence[Batch]) -> dict[str, Any]:
    def values(name: str) -> np.ndarray:
        return gather(batches, arm.label, name)

    groups = clusters(batches)
    scores = {name: values(name) for name in _BY_FRAME}
    errors, decisions = errors_and_decisions(batches, arm.label)
    reference, _ = errors_and_decisions(batches, experiment.arms[0].label)
    half_width = ratio_half_width(errors, reference, groups)
    paired = paired_ratio_interval(errors, reference, groups, comparisons=max(len(experiment.arms) - 1, 1))
    scenario, fronthaul = experiment.simulator.scenario, arm.receiver.fronthaul
    sizes = (scenario.pilot_length, scenario.antennas, max(batch["most_links"] for batch in batches))
    bits = fronthaul.resolved(*sizes).bits
    inactive_above, active_above = values("above").sum(0)
    first = {name: gather(batches, experiment.arms[0].label, name) for name in ("error", "energy")}
    summary = {
        **summarise(scores, groups),
        **nmse_gap(scores, first, groups),
        "edr_over_first": float(errors.sum() / reference.sum()) if reference.sum() else None,
        "edr_over_first_interval": [end if np.isfinite(end) else None for end in paired],
        "edr_over_first_half_width": half_width if np.isfinite(half_width) else None,
        "iterations": float(values("iterations").mean()),
        # Batches of earlier releases have no count.
        "layers": batches[-1].get("layers", {}).get(arm.label),
        "unconverged_trials": int((~values("converged")).sum()),
        "diverged_trials": int(values("diverged").sum()),
        "seconds": float(values("seconds").sum()),
        "seconds_per_trial": float(values("seconds").sum() / len(errors)),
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
    }
    recorded = batches[0]["arms"][arm.label]
    if "errors_by_iteration" in recorded:
        summary["edr_by_iteration"] = (values("errors_by_iteration").sum(0) / decisions.sum()).tolist()
    if "mse_by_iteration" in recorded:
        summary["mse_by_iteration"] = (values("mse_by_iteration").sum(0) / len(errors)).tolist()
    if experiment.score_all_frames:
        summary["by_frame"] = []
        frames, _ = experiment.layout
        for frame in range(frames):
            own, firsts = _of_frame(scores, frame), _of_frame(first, frame)
            summary["by_frame"].append(summarise(own, groups) | nmse_gap(own, firsts, groups))
    return summary


def _of_frame(scores: dict[str, np.ndarray], frame: int) -> dict[str, np.ndarray]:
    return {name: score[:, [frame]] for name, score in scores.items()}
