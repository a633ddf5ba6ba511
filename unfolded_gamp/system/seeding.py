"""Random streams that are reproducible, the same on every device, and never shared between splits.

A GPU's generator gives other numbers than the CPU's for one seed. So the CPU draws them all, and they are then moved.
"""

import numpy as np
import torch

from unfolded_gamp.errors import require_at_least, require_choice
from unfolded_gamp.hardware import CPU

SPLITS = ("train", "validation", "test", "recording")
# A purpose's position seeds its stream, so new ones go at the end.
_PURPOSES = (
    "users",
    "pilots",
    "shadowing",
    "gain_error",
    "angle",
    "trial",
    "evolution",
    "scenario",
    "static",
    "offset",
    "phase",
    "timing",
    "delay",
    "selective",
    "devices",
    "traffic",
    "gain_factors",
    "steady",
    "steady_phase",
    "impulses",
    "frame_length",
    "codes",
    "bits",
    "data_noise",
    "data_impulses",
)


def derive_seed(seed: int, split: str, purpose: str, *index: int) -> int:
    require_at_least("seed", seed, 0)
    require_choice("split", split, SPLITS)
    split_number = SPLITS.index(split)
    key = (split_number, _PURPOSES.index(purpose), *index)
    state = int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)[0])
    # The CPU generator keeps only 32 bits. With the split in the lowest two, splits cannot collide.
    return (state >> 3 << 2) | split_number


class _HostGenerator(torch.Generator):
    """The CPU's. `uniform` and `normal` move its numbers to the ``destination``."""

    destination: torch.device


def host_generator(destination: torch.device, seed: int, split: str, purpose: str, *index: int) -> torch.Generator:
    """For `uniform` and `normal`, which then give the same numbers on every ``destination``."""
    generator = _HostGenerator(CPU)
    generator.destination = destination
    generator.manual_seed(derive_seed(seed, split, purpose, *index))
    return generator


def destination_of(generator: torch.Generator) -> torch.device:
    """Where `uniform` and `normal` put its numbers."""
    return generator.destination if isinstance(generator, _HostGenerator) else generator.device


def make_generator(device: torch.device, seed: int, split: str, purpose: str, *index: int) -> torch.Generator:
    """The device's own, for torch's functions. Unlike those of `host_generator`, its numbers depend on the device."""
    return torch.Generator(device).manual_seed(derive_seed(seed, split, purpose, *index))


def uniform(generator: torch.Generator, *shape: int) -> torch.Tensor:
    drawn = torch.rand(shape, generator=generator, device=generator.device, dtype=torch.float64)
    return drawn.to(destination_of(generator))


def normal(generator: torch.Generator, *shape: int, dtype: torch.dtype = torch.float32) -> torch.Tensor:
    """Unit variance; for a complex dtype, CN(0, 1)."""
    return torch.randn(shape, generator=generator, device=generator.device, dtype=dtype).to(destination_of(generator))
