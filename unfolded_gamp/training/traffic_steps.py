"""Whether a run trains a traffic model, and for how many steps."""

from unfolded_gamp.detectors.robust import RobustDetector
from unfolded_gamp.detectors.traffic_choice import AUTO, LEARN, MARKOV, traffic_obstacle
from unfolded_gamp.errors import require, require_at_least, require_choice
from unfolded_gamp.model.activity.base import TrafficModel
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.training.draws import DrawSource
from unfolded_gamp.training.trainee import Trainee
from unfolded_gamp.training.weights import can_learn, is_own_traffic

_DEFAULT_STEPS, _MOST_STEPS = 400, 1_000_000


def trains_traffic(traffic: TrafficModel | str, trainee: Trainee, source: DrawSource, fronthaul: Fronthaul) -> bool:
    """A user's own model is trained if it has weights. What is asked for and cannot be trained is refused."""
    given = trainee.activity
    unsupported = traffic_obstacle(trainee.built or RobustDetector(), fronthaul.scheme)
    obstacle = source.traffic_obstacle() or unsupported
    if given is not None and not can_learn(given):
        obstacle = f"{type(given).__name__} has no parameters to train"
    if isinstance(traffic, TrafficModel):
        asked, insists = f"traffic={type(traffic).__name__}", can_learn(traffic)
        require(unsupported is None, f"{asked}: {unsupported}")
    else:
        require_choice("traffic", traffic, (AUTO, LEARN, MARKOV))
        asked = "traffic=learn" if traffic == LEARN else f"the traffic model {type(given).__name__}"
        insists = traffic == LEARN or is_own_traffic(given)
    if not source.labelled:
        require(
            traffic != MARKOV and obstacle is None,
            "training the layers on a recording's samples needs its true activity; give its name as "
            f"names.activity=NAME. Without labels only a traffic model is trained, but {obstacle or 'traffic=markov'}",
        )
    require(not insists or obstacle is None, f"{asked}: {obstacle}")
    return insists or (traffic == AUTO and source.has_own_traffic and obstacle is None)


def count_traffic_steps(asked: int | None, trains: bool) -> int:
    """0 where the run ``trains`` no traffic model."""
    if not trains:
        require(
            asked is None, "traffic_steps has no effect, since this run trains no traffic model; give traffic=learn"
        )
        return 0
    steps = _DEFAULT_STEPS if asked is None else asked
    require_at_least("traffic_steps", steps, 1)
    require(steps <= _MOST_STEPS, f"traffic_steps={steps:,} is beyond the limit of {_MOST_STEPS:,}")
    return steps
