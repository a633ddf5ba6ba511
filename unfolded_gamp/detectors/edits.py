"""Telling a user's changes to a stack's layers from those of training.

A detector hands out the layers of one stack as ``layers``. If the user then changes them, they are meant to run on
every network, in place of the table's choice. An optimiser changes the same numbers, and means nothing of the kind.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch


class EditWatch:
    """Remembers a stack's layers as they were built, and their controls as they were handed out.

    Attributes:
        handed_out: the user has had the layers. Until then nothing counts as an edit.
    """

    def __init__(self) -> None:
        self.handed_out = False
        self._built_parts: list[tuple[Any, ...]] = []
        # None while the controls may change freely.
        self._handed_controls: list[Any] | None = None

    def resized(self, depth: int, added: Sequence[Any]) -> None:
        """The stack has been cut to ``depth`` layers, or has got the ``added`` ones."""
        self._built_parts = [*self._built_parts[:depth], *map(_parts_of, added)]
        if self._handed_controls is not None:
            self._handed_controls = [*self._handed_controls, *controls_of(added)][:depth]

    def hand_out(self, layers: Iterable[Any]) -> None:
        self.handed_out = True
        if self._handed_controls is None:
            self._handed_controls = controls_of(layers)

    def allow_new_controls(self) -> None:
        """Until the layers are handed out again, their controls are being trained or loaded."""
        self._handed_controls = None

    def changed_parts(self, layers: Iterable[Any]) -> list[str]:
        """A description of every layer if any was replaced or given other parts, and otherwise nothing."""
        parts = [_parts_of(layer) for layer in layers]
        if parts == self._built_parts:
            return []
        return [", ".join(map(describe_part, each)) for each in parts]

    def finds_edits(self, layers: Iterable[Any]) -> bool:
        """Asked before each run. After one with gradients, an optimiser may move the controls."""
        if not self.handed_out:
            return False
        if self.changed_parts(layers):
            return True
        if self._handed_controls is not None and self._handed_controls != controls_of(layers):
            return True
        if torch.is_grad_enabled():
            self.allow_new_controls()
        return False


def controls_of(layers: Iterable[Any]) -> list[Any]:
    """Each layer's trainable controls as numbers; None for a layer without any."""
    return [None if layer.values is None else layer.values.tolist() for layer in layers]


def _parts_of(layer: Any) -> tuple[Any, ...]:
    return type(layer).__qualname__, layer.step, layer.prior, layer.learn_noise, layer.first, layer._fixed


def describe_part(part: Any) -> str:
    """The same for equal parts, in any process."""
    if not hasattr(part, "__dict__"):
        return repr(part)
    if torch.is_tensor(part) and not vars(part):
        return repr(part.tolist())
    attributes = ", ".join(f"{name}={describe_part(value)}" for name, value in vars(part).items())
    return f"{type(part).__qualname__}({attributes})"
