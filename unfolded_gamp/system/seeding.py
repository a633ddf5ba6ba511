"""Random streams that are reproducible and never shared between splits."""

import numpy as np
import torch

from unfolded_gamp.errors import require_at_least, require_choice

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


def make_generator(device: torch.device, seed: int, split: str, purpose: str, *index: int) -> torch.Generator:
    return torch.Generator(device).manual_seed(derive_seed(seed, split, purpose, *index))


def uniform(generator: torch.Generator, *shape: int) -> torch.Tensor:
    return torch.rand(shape, generator=generator, device=generator.device, dtype=torch.float64)


def normal(generator: torch.Generator, *shape: int, dtype: torch.dtype = torch.float32) -> torch.Tensor:
    """Unit variance; for a complex dtype, CN(0, 1)."""
    return torch.randn(shape, generator=generator, device=generator.device, dtype=dtype)
