"""Fitting the neural model to a recording with no truth, by making its signals likelier."""

from collections.abc import Callable, Iterator
from copy import deepcopy

import torch
from torch import Tensor

from unfolded_gamp.model.activity.base import Users
from unfolded_gamp.model.activity.examples import Examples
from unfolded_gamp.model.activity.neural import Corrector, stretches

# A model this small learns no more from more user-frames, so time and memory stop growing here.
_MOST_USER_FRAMES = 1_000_000
# One user in so many is not fitted to, and judges whether a fit is better.
_HELD_OUT = 5
STEPS = 300
_JUDGE_EVERY, _BATCH, _MOST_JUDGED = 30, 2048, 40_000
_LEARNING_RATE = 3e-3


def examples_of(
    evidence: Tensor, users: Users, activity: Tensor | None, *, live: bool, generator: torch.Generator
) -> Examples:
    """From a recording's ``evidence`` and, if known, its ``activity``, both [T, N]; of a large one, a random part."""
    parts, taken = [], 0
    for members, frames in _shuffled_pieces(len(evidence), users, generator):
        labels = None if activity is None else activity[frames, members]
        own = evidence[frames, members]
        parts.append(Examples.of_cell(own, users.only(members), labels, live=live, generator=generator))
        taken += own.numel()
        if taken >= _MOST_USER_FRAMES:
            break
    return Examples.joined(parts)


def _shuffled_pieces(n_frames: int, users: Users, generator: torch.Generator) -> Iterator[tuple[Tensor, slice]]:
    pieces = [(members, frames) for members in users.by_cell() for frames, _ in stretches(n_frames)]
    for number in torch.randperm(len(pieces), generator=generator).tolist():
        yield pieces[number]


@torch.enable_grad()
def fit(
    corrector: Corrector,
    examples: Examples,
    generator: torch.Generator,
    progress: Callable[[int], object] | None = None,
    steps: int = STEPS,
) -> None:
    """Leaves the weights under which the held-out users' signals are likeliest, which may be those that it had."""
    held_out = examples.user % _HELD_OUT == 0
    fitted, judged = examples.only(~held_out), examples.only(held_out)
    if not len(fitted) or not len(judged):
        return
    judged = judged.at_most(_MOST_JUDGED, generator)
    with torch.no_grad():
        best, kept = judged.advantage(corrector), deepcopy(corrector.state_dict())
    optimizer = torch.optim.Adam(corrector.parameters(), _LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, _LEARNING_RATE, total_steps=steps, pct_start=0.1)
    for step in range(1, steps + 1):
        optimizer.zero_grad()
        (-fitted.batch(_BATCH, generator).advantage(corrector)).backward()
        optimizer.step()
        schedule.step()
        if progress is not None:
            progress(1)
        if step % _JUDGE_EVERY == 0:
            with torch.no_grad():
                reached = judged.advantage(corrector)
            if reached > best:
                best, kept = reached, deepcopy(corrector.state_dict())
    corrector.load_state_dict(kept)
    corrector.zero_grad()
