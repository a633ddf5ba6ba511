"""Training the shipped traffic model on invented activity alone: ``make traffic``."""

import argparse
from pathlib import Path
from typing import Any

import lightning
import torch

from unfolded_gamp import __version__
from unfolded_gamp.hardware import CPU
from unfolded_gamp.model.activity.examples import Examples
from unfolded_gamp.model.activity.files import save_traffic
from unfolded_gamp.model.activity.invented import invent_cell
from unfolded_gamp.model.activity.neural import NeuralTraffic
from unfolded_gamp.progress import progress_bar
from unfolded_gamp.training.process import own_settings
from unfolded_gamp.training.traffic_module import CORRECTORS, TrafficModule, traffic_trainer
from unfolded_gamp.workers import in_order

# Many different cells teach more than many frames of one.
_EXAMPLES_A_CELL, _LEARNING_RATE = 6000, 8e-3
# One cell in so many more validates.
_VALIDATION_SHARE = 20


def _invented_examples(seeds: range) -> dict[str, Examples]:
    @torch.no_grad()
    def of_seed(seed: int) -> dict[str, Examples]:
        cell, generator, found = invent_cell(seed), torch.Generator().manual_seed(seed), {}
        for name in CORRECTORS:
            every = Examples.of_cell(cell.evidence, cell.users, cell.activity, live=name == "live", generator=generator)
            found[name] = every.at_most(_EXAMPLES_A_CELL, generator)
        return found

    cells = []
    with progress_bar(len(seeds), "cell", "invent") as bar:
        for cell in in_order(of_seed, seeds):
            cells.append(cell)
            bar.update()
    return {name: Examples.joined([cell[name] for cell in cells]) for name in CORRECTORS}


class _Printed(lightning.Callback):
    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        nats = ", ".join(f"{name} {advantage:.4f}" for name, advantage in module.latest.items())
        print(f"Step {trainer.global_step}: nats a user-frame over the chain: {nats}", flush=True)


def pretrain(cells: int, steps: int) -> NeuralTraffic:
    training = _invented_examples(range(cells))
    validation = _invented_examples(range(cells, cells + cells // _VALIDATION_SHARE + 1))
    model, generator = NeuralTraffic(), torch.Generator().manual_seed(0)
    module = TrafficModule(model, training, validation, learning_rate=_LEARNING_RATE, generator=generator)
    with own_settings():
        traffic_trainer(steps, CPU, [_Printed()]).fit(module)
    module.take_best_weights()
    model.provenance = {"invented_cells": cells, "steps": steps, "version": __version__}
    return model


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--cells", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=8000)
    arguments = parser.parse_args()
    save_traffic(arguments.output, pretrain(arguments.cells, arguments.steps))
