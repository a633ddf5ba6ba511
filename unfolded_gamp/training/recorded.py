"""A recording's own samples and labels, as training and validation see them.

The recording must fit in memory. ``training.validation_deployments`` counts stretches of its held-back frames.

Where the channels are far from the model, the hand-set layers that follow the trained ones undo part of the gain.
Training with ``detector.iterations`` leaves them out.
"""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.errors import counted, require
from unfolded_gamp.hardware import require_memory
from unfolded_gamp.io.surveys import load_survey
from unfolded_gamp.layout.network import Network
from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.table import learn
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.seeding import derive_seed
from unfolded_gamp.system.simulator import Draw, Simulator
from unfolded_gamp.training.draws import DrawSource, LongTrial, training_network
from unfolded_gamp.training.outputs import SCORED_STEPS, frames_needed

_HELD_BACK_SHARE = 0.25
# By default, the held-back windows are validated in up to so many stretches, of up to so many windows.
_STRETCHES, _WINDOWS_IN_A_STRETCH = 4, 16


@dataclass(frozen=True)
class Split:
    """The first frames train, and the last validate. No frame serves both.

    Attributes:
        length: the frames of one window.
        stride: the frames that one window decides, so that validation scores none twice.
    """

    n_frames: int
    first_held_back: int
    length: int
    stride: int

    @classmethod
    def of(cls, n_frames: int, window: Window) -> Self:
        length = frames_needed(window)
        require(
            n_frames >= 2 * length,
            f"input has {counted(n_frames, 'frame')}, but needs {2 * length}: "
            "a window to train on, and one to hold back",
        )
        stride = window.step * SCORED_STEPS if window.streaming else window.step
        held_back = max(round(_HELD_BACK_SHARE * n_frames), length)
        return cls(n_frames, first_held_back=n_frames - held_back, length=length, stride=stride)

    def frames_of(self, split: str) -> slice:
        return slice(self.first_held_back) if split == "train" else slice(self.first_held_back, None)

    @property
    def held_back_windows(self) -> range:
        """The first frame of each."""
        return range(self.first_held_back, self.n_frames - self.length + 1, self.stride)

    def validation_sizes(self, stretches: int | None, windows: int | None) -> tuple[int, int]:
        """How many stretches of how many windows. What is None takes in as many held-back windows as it can."""
        most = len(self.held_back_windows)
        stretches = stretches or min(_STRETCHES, max(most // (windows or 1), 1))
        windows = windows or min(_WINDOWS_IN_A_STRETCH, max(most // stretches, 1))
        require(
            stretches * windows <= most,
            f"the held-back frames of input have {counted(most, 'window')}, fewer than training.validation_deployments="
            f"{stretches} times training.validation_windows={windows}",
        )
        return stretches, windows


class RecordedSource(DrawSource):
    """Windows cut from a recording. What it lacks is learned from the training frames alone.

    Args:
        scenario: names the recording and its survey, for the checkpoint.
        validation_windows: how many of the held-back windows are validated. They are spread over all.

    Attributes:
        known: the training frames, with what has been learned from them.
    """

    is_drawn = False

    def __init__(
        self,
        recording: Recording,
        scenario: Scenario,
        split: Split,
        validation_windows: int,
        *,
        seed: int,
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        require_memory(32 * math.prod(recording.received.shape), "training on all of input's frames")
        self.split = split
        self.received = _held(recording.received)
        self.activity = None if recording.activity is None else _held(recording.activity)
        self.labelled = self.activity is not None
        if self.activity is not None:
            training, held_back = self.activity.tensor_split([split.first_held_back])
            for part, labels in (("training", training), ("held-back", held_back)):
                require(labels.any(), f"input's activity has no active user in the {len(labels)} {part} frames")
        unlabelled: dict[str, Any] = dict.fromkeys(("activity", "channels", "link_channels"))
        early = replace(recording, received=self.received[: split.first_held_back].numpy(), **unlabelled)
        if scenario.survey is not None:
            early = load_survey(scenario.survey).applied_to(early, keep=())
        self.known = learn(Knowledge(early), LearningContext(early.received, device=device))
        scenario = replace(scenario, pilot_length=len(recording.pilots), antennas=self.received.shape[-1])
        simulator = Simulator(scenario, seed, device, recording=self.known.recording)
        super().__init__(simulator, frames=split.length, dtype=dtype, ranges=None)

        self.hold_channels(recording, first=split.first_held_back)
        starts = split.held_back_windows
        self._validated = [starts[number * len(starts) // validation_windows] for number in range(validation_windows)]
        digest = hashlib.sha256(self.received.numpy().data)
        if self.activity is not None:
            digest.update(self.activity.numpy().data)
        self.digest = digest.hexdigest()[:12]
        self._networks: dict[tuple[str, torch.device], tuple[Deployment, Network]] = {}

    def hold_channels(self, recording: Recording, first: int) -> None:
        """Its true channels from the frame ``first`` on, if it has any. Only a loss on them needs every frame's."""
        links = self.simulator.deployment().links
        self.channels, self._first_with_channels = None, first
        if (truth := recording.true_channels(links)) is not None:
            shape = (self.split.n_frames - first, len(links), self.received.shape[-1])
            require_memory(32 * math.prod(shape), "the true channels of input")
            self.channels = _held(islice(truth, first, None))

    def draw(self, split: str, deployment_index: int, trials: range) -> tuple[Deployment, Network, Draw]:
        assert self.activity is not None
        key = (split, self.simulator.device)
        if key not in self._networks:
            deployment = self.simulator.deployment()
            self._networks = {key: (deployment, training_network(deployment, split, self.dtype))}
        deployment, network = self._networks[key]
        starts = [self._training_start(trial) if split == "train" else self._validated[trial] for trial in trials]
        frames = torch.tensor(starts)[:, None] + torch.arange(self.frames)
        received = self.received[frames]
        if self.channels is None or min(starts) < self._first_with_channels:
            # Zeros give no NMSE.
            channels = received.new_zeros(()).expand(*frames.shape, len(deployment.links), deployment.antennas)
        else:
            channels = self.channels[frames - self._first_with_channels]
        tensors = (received, self.activity[frames], channels)
        return deployment, network, Draw(*(tensor.to(deployment.device) for tensor in tensors))

    @property
    def has_own_traffic(self) -> bool:
        return True

    def _long_frames(self, split: str) -> int:
        return len(range(self.split.n_frames)[self.split.frames_of(split)])

    def long_trial(self, split: str) -> LongTrial:
        deployment, frames = self.simulator.deployment(), self.split.frames_of(split)
        activity = None if self.activity is None else self.activity[frames].to(deployment.device)
        return LongTrial(Network.build(deployment, self.dtype), self.received[frames], activity)

    def _training_start(self, trial: int) -> int:
        """Each pass over the training frames takes every window once, in an order of its own."""
        count = self.split.first_held_back - self.frames + 1
        random = np.random.default_rng(derive_seed(self.simulator.seed, "train", "trial", trial // count))
        return int(random.permutation(count)[trial % count])

    def describe(self) -> list[str]:
        first, last = self.split.first_held_back, self.split.n_frames - 1
        labels = "with their labels" if self.labelled else "which has no labels"
        return [f"Training on frames 0 to {first - 1} of input, {labels}; frames {first} to {last} validate."]


def _held(frames: Iterable[np.ndarray]) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(np.stack(list(frames))))
