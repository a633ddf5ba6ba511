"""The one table: which layers each detector gets in each regime. `regimes` says which regime a network is in."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from unfolded_gamp.detectors.stopping import PaperRule, Rule, SettledRule, TrainedRule
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.prior import ChannelPrior
from unfolded_gamp.gamp.steps.base import Step
from unfolded_gamp.gamp.steps.beamwise import BeamEp, BeamGamp
from unfolded_gamp.gamp.steps.ep import LeaveOneOut, PooledEp
from unfolded_gamp.gamp.steps.gamp import PaperGamp, PooledGamp
from unfolded_gamp.gamp.steps.serial import SerialGamp
from unfolded_gamp.model.channel.directional import CovariancePrior
from unfolded_gamp.model.channel.isotropic import IsotropicPrior, PaperPrior

STREAM = "_stream"


@dataclass(frozen=True)
class Recipe:
    """One stack of layers.

    Attributes:
        steps: the layers' linear steps. The last one repeats.
        schedule: the hand-set controls, each from the layer at that index on.
        ending: EP layers that follow once the others have stopped, where `regimes.ending_pays`.
        depth: the trained layers; in a stream, those of one step. With 0, nothing is trained.
        stream_budget: untrained, the fewest iterations of a frame over its stay in a stream. None goes by the antennas.
        bfloat16: the detector's ``precision`` applies. Otherwise the pilot products are always exact.
    """

    name: str
    steps: tuple[Step, ...]
    prior: ChannelPrior
    schedule: dict[int, Controls] = field(default_factory=lambda: {0: Controls()})
    stopping: Rule = field(default_factory=Rule)
    ending: tuple[tuple[Step, Controls], ...] = ()
    depth: int = 0
    stream_budget: int | None = None
    bfloat16: bool = False

    @property
    def trainable(self) -> bool:
        return self.depth > 0

    @property
    def streams(self) -> bool:
        """Its layers are those of a stream's step, whatever their frames have had before."""
        return self.name.endswith(STREAM)

    def step(self, index: int) -> Step:
        return self.steps[min(index, len(self.steps) - 1)]

    def controls(self, index: int) -> Controls:
        return self.schedule[max(first for first in self.schedule if first <= index)]

    def hand_set(self, depth: int | None = None) -> tuple[list[Controls], list[Controls]]:
        """The controls of ``depth`` layers, and those of the ending."""
        layers = [self.controls(index) for index in range(depth or self.depth)]
        return layers, [controls for _, controls in self.ending]


PAPER = Recipe("paper", (PaperGamp(),), PaperPrior(), stopping=PaperRule())

# Measured variances and the M×M Onsager term are stable while strong users are being cancelled. The model's variances
# have the better fixed point, so they follow, with damping and a floor to keep them from oscillating.
GAMP = Recipe(
    "gamp",
    (PooledGamp(),),
    IsotropicPrior(),
    {0: Controls(residual_weight=1.0, cross_antenna=1.0), 8: Controls(damping=0.6, residual_floor=0.75)},
    SettledRule(warm_up=8),
    ending=((LeaveOneOut(), Controls()),),
    bfloat16=True,
)

# Measured variances allow large steps, and smaller ones then let a hard window settle. Only with few antennas can the
# model's variances take over.
_EP_START = {0: Controls(residual_weight=1.0), 1: Controls(damping=0.9, residual_weight=1.0)}
_EP_FEW = {6: Controls(damping=0.6, residual_floor=0.8), 24: Controls(damping=0.25, residual_floor=0.8)}
_EP_MANY = {12: Controls(damping=0.5, residual_weight=1.0), 24: Controls(damping=0.25, residual_weight=1.0)}
EP = Recipe("ep", (PooledEp(),), IsotropicPrior(), _EP_START | _EP_FEW, SettledRule(warm_up=6), stream_budget=15)
EP_ARRAY = replace(EP, name="ep_array", schedule=_EP_START | _EP_MANY)
BEAM_EP = replace(EP, name="beam_ep", steps=(BeamEp(),), prior=CovariancePrior())

# With a variance for each beam and no M×M Onsager term, damping has to start early.
_LAST = Controls(residual_floor=0.75)
BEAM_GAMP = Recipe(
    "beam_gamp",
    (BeamGamp(),),
    CovariancePrior(),
    {0: Controls(residual_weight=1.0), 4: _LAST._replace(damping=0.7), 24: _LAST._replace(damping=0.4)},
    SettledRule(warm_up=6),
    ending=((BeamEp(truncation=1.0), _LAST),),
    stream_budget=24,
)

# The strongest tier is cancelled first, and the weakest, most of the links, is then visited every other time. In a
# stream the past tells who is likely to be active, so a new frame needs a shorter start.
_NEAR, _ALL = SerialGamp((0, 1)), SerialGamp((0, 1, 2))
_SERIAL_SCHEDULE = {
    0: Controls(residual_weight=1.0, residual_floor=0.75, cross_antenna=1.0),
    3: Controls(residual_weight=0.5, residual_floor=0.75, cross_antenna=1.0),
    10: Controls(damping=0.9, residual_weight=0.5, residual_floor=0.75, cross_antenna=0.8),
    24: Controls(damping=0.5, residual_floor=0.75),
}
_SERIAL = Recipe("", (SerialGamp((0, 0, 0, 0, 1)), *(_NEAR, _ALL) * 4), IsotropicPrior(), _SERIAL_SCHEDULE)
_SERIAL_STREAM = replace(_SERIAL, steps=(SerialGamp((0, 0, 0, 1)), *(_ALL, _NEAR) * 3, _ALL))
_ENDING = tuple((PooledEp(truncation=1.0), _LAST._replace(residual_weight=weight)) for weight in (0.5, 0.0))


def _trained(like: Recipe, depth: int, ending: tuple[tuple[Step, Controls], ...] = ()) -> Recipe:
    return replace(like, depth=depth, ending=ending, stopping=TrainedRule(), bfloat16=True)


class _Row(NamedTuple):
    """A regime's recipes. Those of unfolded, in a ``window`` and in a ``stream``'s step, get their names below."""

    robust: Recipe
    ep: Recipe
    window: Recipe
    stream: Recipe


_ROWS = {
    "gamp": _Row(GAMP, EP, _trained(_SERIAL, 10), _trained(_SERIAL_STREAM, 5)),
    "mixed": _Row(GAMP, EP, _trained(_SERIAL, 10, _ENDING), _trained(_SERIAL_STREAM, 7, _ENDING[1:])),
    "ep": _Row(EP, EP, _trained(EP, 8), _trained(EP, 7)),
    "ep_array": _Row(EP_ARRAY, EP_ARRAY, _trained(EP_ARRAY, 5), _trained(EP_ARRAY, 5)),
    "ep_pilots": _Row(EP, EP, _trained(EP, 8), _trained(EP, 10)),
    "beam_gamp": _Row(BEAM_GAMP, BEAM_EP, _trained(BEAM_GAMP, 10), _trained(BEAM_GAMP, 8)),
    "beam_mixed": _Row(
        BEAM_GAMP, BEAM_EP, _trained(BEAM_GAMP, 10, BEAM_GAMP.ending), _trained(BEAM_GAMP, 8, BEAM_GAMP.ending)
    ),
    "beam_ep": _Row(BEAM_EP, BEAM_EP, _trained(BEAM_EP, 8), _trained(BEAM_EP, 7)),
}
_UNFOLDED = [
    *(replace(row.window, name=name) for name, row in _ROWS.items()),
    *(replace(row.stream, name=name + STREAM) for name, row in _ROWS.items()),
]
REGIMES = tuple(_ROWS)
TABLE: dict[str, dict[str, Recipe]] = {
    "analytic": dict.fromkeys(REGIMES, PAPER),
    "robust": {name: row.robust for name, row in _ROWS.items()},
    "ep": {name: row.ep for name, row in _ROWS.items()},
    # A saved optimiser knows the parameters by their place in this order.
    "unfolded": {recipe.name: recipe for recipe in sorted(_UNFOLDED, key=lambda recipe: "beam" in recipe.name)},
}
