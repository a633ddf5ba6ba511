"""A list of parts, each as its class's name, what builds it, and its weights.

A module is built by its constructor, and any other part from its attributes. Either may refer to other parts by their
place in the list, so that what was shared stays shared. Classes are sought among those that the program has already
defined: nothing that a file names is ever imported.
"""

import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import nn

from unfolded_gamp.errors import InputError, first_line, require
from unfolded_gamp.model.saved.data import NotData, arrays_in, is_data, pack_data, unpack_data
from unfolded_gamp.model.saved.weights import load_weights, pack_weights
from unfolded_gamp.parts import BUILT_WITH, Part, attributes_of, set_attribute


class CannotBuild(InputError):
    """A part cannot be built from the file alone, but an instance of it would do.

    Args:
        remedy: what else would help, if anything.
        advice: how to give the instance.
    """

    def __init__(self, reason: str, remedy: str = "", advice: str = "") -> None:
        self.reason, self.remedy = reason, remedy
        what_to_do = ", or ".join(filter(None, [remedy, advice]))
        super().__init__(f"{reason}; {what_to_do}" if what_to_do else reason)

    def advising(self, keyword: str) -> "CannotBuild":
        return CannotBuild(self.reason, self.remedy, f"pass {keyword}, which then gets the saved weights")


class Packer:
    """Fills ``packed``. ``records`` are further classes that parts may hold, such as dataclasses of settings."""

    def __init__(self, records: Sequence[type] = ()) -> None:
        self.packed: list[dict[str, Any]] = []
        self._bases = (Part, *records)
        self._added: list[Any] = []

    def add(self, part: Any, apart: Sequence[Any] = ()) -> int:
        """The place of the part, which now has its weights too, except those of the parts ``apart``."""
        place = self.place_of(part)
        self.packed[place]["weights"] = pack_weights(part, apart)
        return place

    def pack(self, value: Any) -> Any:
        """Data that may hold parts. Their weights are left to whatever holds them."""
        return pack_data(value, self._nested)

    def _nested(self, value: Any) -> int:
        if not isinstance(value, self._bases) and not any(value is added for added in self._added):
            raise NotData(value)
        return self.place_of(value)

    def place_of(self, part: Any) -> int:
        for place, added in enumerate(self._added):
            if added is part:
                return place
        place, entry = len(self.packed), {"class": type(part).__qualname__, "module": type(part).__module__}
        self._added.append(part)
        self.packed.append(entry)
        try:
            entry |= self._blueprint(part)
        except NotData as error:
            (value,) = error.args
            entry["needs"] = getattr(value, "__name__", type(value).__name__)
        return place

    def _blueprint(self, part: Any) -> dict[str, Any]:
        if isinstance(part, tuple):
            return {"arguments": self.pack((tuple(part), {}))}
        if not isinstance(part, nn.Module):
            return {"attributes": self.pack(attributes_of(part))}
        if BUILT_WITH not in vars(part):
            raise NotData(part)
        # They may have been changed since it was built.
        settings = {name: each for name, each in attributes_of(part).items() if is_data(each) and not arrays_in(each)}
        return {"arguments": self.pack(vars(part)[BUILT_WITH]), "attributes": self.pack(settings)}


class Unpacker:
    """Builds what a `Packer` with the same ``records`` has ``packed``. ``where`` names the file in errors."""

    def __init__(self, packed: Sequence[dict[str, Any]], where: str, records: Sequence[type] = ()) -> None:
        self.packed, self.where = packed, where
        self._bases = (Part, *records)
        self._built: dict[int, Any] = {}

    def name(self, place: int) -> str:
        return self.packed[place]["class"]

    def is_of_class(self, place: int, part: Any) -> bool:
        """By name alone, since a script's class lies in another module once the script is imported."""
        return type(part).__qualname__.rpartition(".")[2] == self.name(place).rpartition(".")[2]

    def has_weights(self, place: int) -> bool:
        return bool(self.packed[place].get("weights"))

    def use(self, place: int, part: Any) -> None:
        """This instance stands for that part, wherever others refer to it."""
        self._built[place] = part

    def load(self, place: int, part: Any, apart: Sequence[Any] = ()) -> Any:
        """``part``, which now has the saved weights. A module is in eval mode, or dropout would change its results."""
        with torch.inference_mode(False):
            load_weights(part, self.packed[place]["weights"], f"{self.name(place)} in {self.where}", apart)
        return part.eval() if isinstance(part, nn.Module) else part

    def unpack(self, packed: Any) -> Any:
        return unpack_data(packed, self.build)

    def build(self, place: int) -> Any:
        """Without its saved weights."""
        if place not in self._built:
            with _own_random_state(), torch.inference_mode(False), torch.device("cpu"):
                self._built[place] = self._new(self.packed[place])
        return self._built[place]

    def _new(self, entry: dict[str, Any]) -> Any:
        name, kind = entry["class"], defined_class(entry, self._bases, self.where)
        if "needs" in entry:
            raise CannotBuild(f"{self.where} cannot build {name}, as it takes a {entry['needs']}, which no file holds")
        if issubclass(kind, nn.Module | tuple):
            arguments, options = self.unpack(entry["arguments"])
            try:
                part = kind(*arguments, **options)
            except Exception as error:  # the user's own code
                raise CannotBuild(
                    f"{name} no longer takes the arguments that {self.where} holds ({first_line(error)})"
                ) from None
        else:
            require("arguments" not in entry, f"{self.where} holds a {name} that was an nn.Module, and this one is not")
            part = object.__new__(kind)
        for attribute, value in (self.unpack(entry["attributes"]) if "attributes" in entry else {}).items():
            set_attribute(part, attribute, value)
        return part


def defined_class(entry: dict[str, Any], bases: Sequence[type], where: str) -> Any:
    """The subclass of one of the ``bases`` that has the ``class`` and, if several do, the ``module`` of this entry."""
    kinds: list[Any] = list(bases)
    for kind in kinds:
        kinds += kind.__subclasses__()
    name, module = entry["class"], entry.get("module")
    named = [kind for kind in kinds if kind.__qualname__ == name]
    named = [kind for kind in named if kind.__module__ == module] or named
    modules = sorted({kind.__module__ for kind in named})
    if not named:
        raise CannotBuild(
            f"{where} needs the class {name} of module {module}, which is not defined here", "define or import it first"
        )
    if len(modules) > 1:
        raise CannotBuild(
            f"{where} needs the class {name}, and {' and '.join(modules)} each define one", "import only one of them"
        )
    # A notebook's cell that is run again defines its class again.
    return named[-1]


@contextmanager
def _own_random_state() -> Iterator[None]:
    """Constructors draw their first weights, and loading must not change what the caller draws next."""
    python, numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002
