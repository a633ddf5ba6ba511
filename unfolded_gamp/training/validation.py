"""A detector's results on the validation draws, and the record of them that a checkpoint keeps."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.scoring.metrics import count_decisions, decibels, measure_estimates
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.simulator import Draw
from unfolded_gamp.training.losses import MARGIN_LIMIT
from unfolded_gamp.training.outputs import Outputs
from unfolded_gamp.training.starts import TRAINED


@dataclass
class Validation:
    """One detector's results on the validation draws, one list item per deployment."""

    scores: list[dict[str, Tensor]] = field(default_factory=list)
    errors_by_layer: list[Tensor] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)
    margins: list[Tensor] = field(default_factory=list)
    activity: list[Tensor] = field(default_factory=list)

    @classmethod
    def of(cls, outputs: Outputs, deployment: Deployment, draw: Draw, *, loss: float) -> Self:
        frames, targets = outputs.frames, outputs.targets
        activity, channels = (truth[:, frames][:, targets] for truth in (draw.activity, draw.link_channels))
        decided = torch.stack(outputs.margins)[:, :, targets].nan_to_num(-MARGIN_LIMIT)
        scores = count_decisions(decided[-1] > 0, activity)
        return cls(
            scores=[scores | measure_estimates(deployment, outputs.estimates[:, targets], channels)],
            errors_by_layer=[((decided > 0) != activity).sum((1, 2, 3))],
            losses=[loss],
            margins=[decided[-1].flatten()],
            activity=[activity.flatten()],
        )

    def extend(self, other: Self) -> None:
        for name, items in vars(other).items():
            getattr(self, name).extend(items)

    def metrics(self) -> dict[str, float]:
        total = {name: sum(part[name].sum().item() for part in self.scores) for name in self.scores[0]}
        error, energy = (torch.cat([part[name].flatten() for part in self.scores]) for name in ("error", "energy"))
        by_frame = [decibels(*pair) for pair in zip(error.tolist(), energy.tolist(), strict=True)]
        defined = [value for value in by_frame if value is not None]
        return {
            "edr": (total["misses"] + total["false_alarms"]) / (total["actives"] + total["inactives"]),
            "miss_rate": total["misses"] / max(total["actives"], 1),
            "false_alarm_rate": total["false_alarms"] / max(total["inactives"], 1),
            **({"nmse_db": sum(defined) / len(defined)} if defined else {}),
        }

    def errors_by_window(self) -> list[list[int]]:
        """[deployments, windows]."""
        return [(part["misses"] + part["false_alarms"]).sum(1).tolist() for part in self.scores]

    def by_frame(self, name: str) -> list[list[list[float]]]:
        """One of the `scores`, [deployments, windows, frames]."""
        return [part[name].tolist() for part in self.scores]

    def edr_by_layer(self) -> list[float]:
        """A stack with fewer layers than others keeps its last result."""
        depth = max(map(len, self.errors_by_layer))
        padded = [torch.cat([errors, errors[-1:].expand(depth - len(errors))]) for errors in self.errors_by_layer]
        return (torch.stack(padded).sum(0) / sum(map(len, self.activity))).tolist()


def record_of(
    validations: Mapping[str, Validation], earlier: Mapping[str, Any], *, step: int, start: str | None, nmse: bool
) -> dict[str, Any]:
    """Plain data for the closing lines. The detector of step 0 is kept in every later record, named ``start``."""
    own = validations[TRAINED]
    record: dict[str, Any] = {"step": step, "decisions": sum(map(len, own.activity))}
    tables: dict[str, Any] = {"errors": {name: each.errors_by_window() for name, each in validations.items()}}
    if nmse:
        record["energy"] = own.by_frame("energy")
        tables["squared_errors"] = {name: each.by_frame("error") for name, each in validations.items()}
    for kind, table in tables.items():
        if step == 0 and start is not None:
            table[start] = table[TRAINED]
        elif kind in earlier and np.shape(earlier[kind][TRAINED]) == np.shape(table[TRAINED]):
            table = earlier[kind] | table
        record[kind] = table
    return record
