"""The statistical model of a detector with layers."""

from typing import Any, Self

from torch import nn

from unfolded_gamp.errors import require
from unfolded_gamp.gamp.prior import ChannelPrior
from unfolded_gamp.model.activity.base import TrafficModel
from unfolded_gamp.model.activity.markov import WindowedMarkov
from unfolded_gamp.model.channel.rayleigh import RayleighPrior
from unfolded_gamp.model.output.base import GaussianOutput, OutputChannel


class Model(nn.Module):
    """Three parts that suit any network. Assign to one, and all that runs on this model uses it. None is the paper's.

    Attributes:
        activity: who sends. A traffic model works over many frames, around the layers. No gradient of a window reaches
            it, so its weights are not among this module's parameters.
        channel: the distribution of an active link's channel.
        output: how the noiseless samples are observed.
    """

    activity: TrafficModel
    channel: ChannelPrior
    output: OutputChannel

    def __init__(
        self,
        activity: TrafficModel | None = None,
        channel: ChannelPrior | None = None,
        output: OutputChannel | None = None,
    ) -> None:
        super().__init__()
        self._fill("activity", activity)
        self._fill("channel", channel)
        self._fill("output", output)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("activity", "channel", "output"):
            self._fill(name, value)
        else:
            require(hasattr(self, name), f"a Model has the parts activity, channel and output, but no {name}")
            super().__setattr__(name, value)

    def _fill(self, name: str, part: Any) -> None:
        require(not isinstance(part, type), f"give the model's {name} as an instance, not as the class {part}")
        if name == "activity":
            part = WindowedMarkov() if part is None else part
            require(isinstance(part, TrafficModel), f"activity={part!r} must be a TrafficModel")
        elif name == "channel":
            part = RayleighPrior() if part is None else part
            require(hasattr(part, "likelihood"), f"prior={part} must be a ChannelPrior, such as IsotropicPrior()")
        else:
            part = GaussianOutput() if part is None else part
            require(isinstance(part, OutputChannel), f"output={part!r} must be an OutputChannel")
        vars(self).pop(name, None)
        self._modules.pop(name, None)
        if isinstance(part, nn.Module) and name != "activity":
            self.add_module(name, part)
        else:
            vars(self)[name] = part

    def __repr__(self) -> str:
        parts = {"activity": self.activity, "channel": self.channel, "output": self.output}
        return f"Model({', '.join(f'{name}={type(part).__name__}' for name, part in parts.items())})"

    def with_parts(self, **parts: Any) -> Self:
        """Another model, which shares the parts that are not given."""
        return type(self)(**{"activity": self.activity, "channel": self.channel, "output": self.output, **parts})

    @property
    def traffic(self) -> TrafficModel | None:
        """The activity, unless that is the chain which the layers run themselves."""
        return None if isinstance(self.activity, WindowedMarkov) else self.activity

    @property
    def uses_covariances(self) -> bool:
        return getattr(self.channel, "uses_covariances", False)

    def prior_in(self, index: int, recipes_own: ChannelPrior) -> ChannelPrior:
        """The channel as the layer ``index`` runs it. A prior need not inherit from `ChannelPrior`."""
        channel = self.channel
        return channel.in_layer(index, recipes_own) if isinstance(channel, ChannelPrior) else channel

    @property
    def output_in_layers(self) -> OutputChannel | None:
        """None where the steps take the samples as they are."""
        return None if type(self.output) is GaussianOutput else self.output
