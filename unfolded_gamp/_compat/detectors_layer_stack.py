"""The released base class of the detectors that have layers."""

from collections.abc import Sequence
from dataclasses import replace

from torch import nn

from unfolded_gamp._compat.gamp_form import FORMS
from unfolded_gamp._compat.gamp_layer import GampLayer
from unfolded_gamp.detectors.layered import LayeredDetector, default_iterations
from unfolded_gamp.detectors.table import PAPER
from unfolded_gamp.errors import require_choice
from unfolded_gamp.gamp.controls import Controls


class _AnyLayered(type(LayeredDetector)):
    """The built-in detectors were its subclasses."""

    def __instancecheck__(cls, value: object) -> bool:
        return issubclass(type(value), cls)

    def __subclasscheck__(cls, kind: type) -> bool:
        return (cls is LayerStack and LayeredDetector in kind.__mro__) or cls in kind.__mro__


class LayerStack(LayeredDetector, metaclass=_AnyLayered):
    def __init__(
        self,
        iterations: int,
        tolerance: float,
        learn_noise: bool,
        form: str,
        schedule: Sequence[Controls],
        trainable: bool = False,
        precision: str = "full",
    ) -> None:
        super().__init__(replace(PAPER, bfloat16=True), iterations, tolerance, learn_noise, False, precision)
        require_choice("detector.form", form, FORMS)
        self.form_name, self.models_drift = form, False
        self.stacks[self.main_stack].layers = nn.ModuleList(
            GampLayer(FORMS[form], controls, learn_noise=learn_noise, first=depth == 0, trainable=trainable)
            for depth, controls in enumerate(schedule)
        )

    @property
    def iterations(self) -> int:
        return self.fixed_depth

    def controls_at(self, depth: int, dtype: object) -> Controls:
        return Controls()
