"""A test that does not depend on the detector: a recording's traits against those of simulated ones, its twins."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from unfolded_gamp.layout.network import Network
from unfolded_gamp.receiver.fit.pursuit import Cell, Traits, Twin, measure
from unfolded_gamp.system.recording import Frames

# With fewer symbols any signal looks sparse in some pilots.
SHORTEST_PILOTS = 6
# A gap counts if it is this many of the twin's standard deviations, and also large enough to matter.
DEVIATIONS = 4.5
SCALE_MARGIN_DB, NOISE_MARGIN_DB, RANK_MARGIN, _SPREAD_MARGIN_DB = 6.0, 4.0, 0.15, 2.0
# Simulated recordings for a first look, a second one, and a verdict.
_GLANCE, LOOK, _VERDICT = 2, 7, 20
# One link's energy may differ from its gain by about this much for a whole recording, if its channel is static.
_FADING_DB = 3.5
FEWEST_USERS = 3
# With less evidence, in nats per AP and frame, the picks may be the wrong users.
SURE_EVIDENCE = 10.0
# Multiplications in the pursuit of one recording, beyond which fewer frames are examined.
_WORK = 3e7


@dataclass(frozen=True)
class Context:
    """What a finding's advice must know.

    Attributes:
        learned: the statistics that were learned from this recording.
        gain_scale_db: what has been added to the gains already.
        surveyed: a survey or the links' covariances were given, so none is advised.
        received: the whole recording, where there is one.
        drift: the ``drift`` option; ``ignored`` if the detector cannot model drift, ``stream`` in a live stream.
        temporal: the detector uses p_stay.
    """

    learned: Collection[str] = ()
    gain_scale_db: float = 0.0
    surveyed: bool = False
    received: Frames | None = field(default=None, repr=False)
    drift: str = "stream"
    temporal: bool = True


def deviations(value: np.ndarray, twins: np.ndarray, least: float) -> float:
    """How far ``value`` lies above the twins, in their standard deviation or in ``least``; 0 if either is unknown."""
    known = twins[np.isfinite(twins)]
    if 2 * len(known) <= len(twins) or not np.isfinite(value):
        return 0.0
    return float((value - known.mean()) / max(known.std(ddof=1), least))


def gap(value: np.ndarray, twins: np.ndarray, otherwise: float = np.nan) -> float:
    known = twins[np.isfinite(twins)]
    return float(value - (np.median(known) if len(known) else otherwise))


class Examination:
    """Some APs of some frames, [F, U, L, M] in the input's units, that arrived at ``numbers``."""

    def __init__(
        self, network: Network, received: np.ndarray, numbers: Sequence[int], aps: Sequence[int], context: Context
    ) -> None:
        work = len(aps) * network.pilot_length * network.most_columns * min(network.pilot_length // 2, 32)
        frames = np.linspace(0, len(numbers) - 1, int(np.clip(_WORK / work, 1, len(numbers)))).round().astype(int)
        self.network, self.received, self.context = network, received[frames], context
        self.cells = [cell for ap in aps if (cell := Cell.of(network, ap, self.received)) is not None]
        if self.cells:
            self.twin = Twin(network, self.cells, np.array(numbers)[frames].tolist())
            self.seen = measure(self.cells, [cell.signals[None] for cell in self.cells])[0]
            self.fits = sum(len(cell.frames) for cell in self.cells)

    @cached_property
    def scale_db(self) -> float:
        """What must be added to the gains for the twin to look like the recording."""
        seen, scale = self.seen, 0.0
        if seen.users >= FEWEST_USERS:
            scale = float(seen.offset_db)
            for count in (_GLANCE + 1, _GLANCE + 1, LOOK):
                twins = self.twin.traits(count, scale, self._noise_db(scale))
                scale = gap(seen.offset_db, twins.offset_db, 0.0)
            return scale
        # No user stands out, so the power above the noise is all there is to go by.
        signal = max(10 ** (seen.power_db / 10) - 1, 0.1 * 10 ** (seen.power_db / 10))
        return gap(10 * np.log10(signal), self.twin.traits(_VERDICT, 0.0, -3000.0).power_db.clip(-1000))

    def _noise_db(self, scale_db: float) -> float:
        """The noise may share the gains' error, but cannot exceed what the clear picks leave."""
        return min(float(self.seen.noise_db), max(scale_db, 0.0))

    @cached_property
    def glance(self) -> Traits:
        return self.twin.traits(_GLANCE)

    @cached_property
    def look(self) -> Traits:
        return self.glance + self.twin.traits(LOOK - _GLANCE)

    @cached_property
    def stated(self) -> Traits:
        return self.look + self.twin.traits(_VERDICT - LOOK)

    @cached_property
    def rescaled(self) -> Traits:
        return self.twin.traits(_VERDICT, self.scale_db, self._noise_db(self.scale_db))

    @cached_property
    def equal_gains(self) -> bool:
        """Judged by link_scale, because the gains in noise units also carry each pilot's norm."""
        network = self.network.flat
        gains = network.by_column([block.gains.flatten(1) for block in network.blocks])
        stated = gains.double() * network.link_scale.double().square()
        return bool(stated[stated > 0].min() > 0.999 * stated.max())

    def agrees(self, twins: Traits) -> bool:
        """No trait is both well on the way to its margin and, as far as so few twins can tell, unusual."""
        seen = self.seen
        if seen.noise_db < -0.75 * NOISE_MARGIN_DB:
            return False
        # Each trait with its margin, which is negative where only a shortfall matters.
        for value, others, margins in (
            (seen.floor_db, twins.floor_db, (NOISE_MARGIN_DB, -NOISE_MARGIN_DB)),
            (seen.offset_db, np.nan_to_num(twins.offset_db), (SCALE_MARGIN_DB, -SCALE_MARGIN_DB)),
            (seen.rank, twins.rank, (-RANK_MARGIN,)),
            (seen.spread_db, twins.spread_db, (_SPREAD_MARGIN_DB,) if self.equal_gains else ()),
            (np.sqrt(seen.users), np.sqrt(twins.users), (2, -2)),
            (np.log1p(seen.evidence), np.log1p(twins.evidence), (-1.5,)),
        ):
            large = any(gap(value, others) / margin > 0.75 for margin in margins)
            if large and (len(others) < LOOK or abs(deviations(value, others, 1e-9)) > 0.6 * DEVIATIONS):
                return False
        return True

    def evidence(self, signals: Sequence[np.ndarray]) -> float:
        return float(measure(self.cells, [np.asarray(own, complex)[None] for own in signals]).evidence[0])

    @cached_property
    def chance_evidence(self) -> float:
        return self.evidence([self.twin.scrambled(cell.signals) for cell in self.cells])

    @cached_property
    def scale_is_wrong(self) -> bool:
        seen, stated = self.seen, self.stated
        if seen.users < FEWEST_USERS or abs(self.scale_db) < SCALE_MARGIN_DB:
            return False
        offsets = self.rescaled.offset_db
        # Like pilots get mistaken for each other, which moves the picks' energy over gain but no power.
        closer = abs(gap(seen.power_db, self.rescaled.power_db)) < abs(gap(seen.power_db, stated.power_db))
        powers = (deviations(seen.power_db, stated.power_db, 0.5), deviations(seen.floor_db, stated.floor_db, 0.5))
        borne_out = closer and max(np.sign(self.scale_db) * np.array(powers)) > DEVIATIONS / 2
        # A learned noise level or p_active has explained the power, so it can bear nothing out.
        if not (borne_out or (self.context.learned and seen.evidence > SURE_EVIDENCE)):
            return False
        return abs(deviations(seen.offset_db, offsets, _FADING_DB / seen.users**0.5)) > DEVIATIONS
