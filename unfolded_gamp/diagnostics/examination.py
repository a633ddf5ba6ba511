"""A test that does not depend on the detector: a recording's traits against those of simulated ones.

`Examination` finds the gaps between them, and `Diagnosis` names their likeliest cause in the user's terms.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from unfolded_gamp.diagnostics.advice import SiteLearning
from unfolded_gamp.diagnostics.findings import Finding, listed
from unfolded_gamp.diagnostics.pursuit import CellSignals, CellSimulator, Traits, decibels, measure
from unfolded_gamp.diagnostics.readings import READINGS
from unfolded_gamp.layout.network import Network
from unfolded_gamp.model.model import Model
from unfolded_gamp.system.recording import Frames

# With fewer symbols any signal looks sparse in some pilots.
SHORTEST_PILOTS = 6
# A gap counts if it is this many standard deviations of the simulated recordings, and also large enough to matter.
DEVIATIONS = 4.5
SCALE_MARGIN_DB = 6.0
NOISE_MARGIN_DB = 4.0
RANK_MARGIN = 0.15
_SPREAD_MARGIN_DB = 2.0
# Simulated recordings for a first look, a second one, and a verdict.
_FIRST_LOOK, LOOK, _VERDICT = 2, 7, 20
# One link's energy may differ from its gain by about this much for a whole recording, if its channel is static.
_FADING_DB = 3.5
# With fewer clear picks, their median energy says nothing about the gains.
FEWEST_USERS = 3
# With less evidence, in nats per AP and frame, the picks may be the wrong users.
SURE_EVIDENCE = 10.0
# Multiplications in the pursuit of one recording, beyond which fewer frames are examined.
_WORK = 3e7
# From this length on, some user stands out at some AP under any load.
_LONG_PILOTS = 40
_AXES = "TULM"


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
        ambiguity: what `signatures.ambiguous_drift` found in the frames that the drift was learned from, and any
            failure of the check during learning.
        markov: the priors are the Markov chain's, and no other traffic model's.
        could_take_traffic: they are, but the receiver would also take another model.
        allows_for_gain_errors: the detector's prior expects small gain errors and blocked links, which are no fault.
        could_learn_gain_errors: ``gain_errors=learn`` has not been tried, and would not be refused.
        model: the detector's, under which the check detects again. None is the paper's.
        site_learned: ``model=learn`` has run on these frames, so it is no cure.
        site_learning: what ``model=learn`` could do for this run. None where there is no such setting, as in training.
    """

    learned: Collection[str] = ()
    gain_scale_db: float = 0.0
    surveyed: bool = False
    received: Frames | None = field(default=None, repr=False)
    drift: str = "stream"
    temporal: bool = True
    ambiguity: tuple[Finding, ...] = ()
    markov: bool = True
    could_take_traffic: bool = False
    allows_for_gain_errors: bool = False
    could_learn_gain_errors: bool = False
    model: Model | None = None
    site_learned: bool = False
    site_learning: SiteLearning | None = None

    def site_cure(self, kind: str) -> str | None:
        """The advice to learn the site, if that would cure a finding of this kind."""
        return None if self.site_learning is None else self.site_learning.cure(kind, self.site_learned)

    def finding(self, kind: str, what: str, advice: str) -> Finding:
        """Of a kind that learning the site may cure. That is then advised first, and ``advice`` in its place."""
        cure = self.site_cure(kind)
        return Finding(kind, f"{what}; {advice}" if cure is None else f"{what}; {cure}, or else {advice}")

    def site_finding(self, kind: str, what: str) -> Finding:
        """Of a kind that only a site's model cures."""
        elsewhere = "learn the site's model from a stored recording, in one process, and give model=FILE"
        return Finding(kind, f"{what}; {self.site_cure(kind) or elsewhere}")

    def has_settled(self, kind: str) -> bool:
        """``model=learn`` has judged this on far more frames than the check sees, and no setting was in its way."""
        return self.site_learned and not (self.site_learning and self.site_learning.in_the_way(kind))


def z_score(value: np.ndarray, simulated: np.ndarray, least: float) -> float:
    """How far ``value`` lies above the ``simulated``, in their standard deviation or ``least``; 0 if unknown."""
    known = simulated[np.isfinite(simulated)]
    if 2 * len(known) <= len(simulated) or not np.isfinite(value):
        return 0.0
    return float((value - known.mean()) / max(known.std(ddof=1), least))


def median_gap(value: np.ndarray, simulated: np.ndarray, otherwise: float = np.nan) -> float:
    known = simulated[np.isfinite(simulated)]
    return float(value - (np.median(known) if len(known) else otherwise))


class Examination:
    """Some APs of some frames, [F, U, L, M] in the input's units. See `CellSimulator` for ``numbers`` and ``loads``."""

    def __init__(
        self,
        network: Network,
        received: np.ndarray,
        numbers: Sequence[int],
        aps: Sequence[int],
        context: Context,
        loads: np.ndarray | None = None,
    ) -> None:
        work = len(aps) * network.pilot_length * network.most_columns * min(network.pilot_length // 2, 32)
        frames = np.linspace(0, len(numbers) - 1, int(np.clip(_WORK / work, 1, len(numbers)))).round().astype(int)
        self.network = network
        self.received = received[frames]
        self.context = context
        cells = (CellSignals.of(network, ap, self.received) for ap in aps)
        self.cells = [cell for cell in cells if cell is not None]
        if self.cells:
            own = None if loads is None else loads[frames]
            self.simulator = CellSimulator(network, self.cells, np.array(numbers)[frames].tolist(), own)
            self.seen = measure(self.cells, [cell.signals[None] for cell in self.cells])[0]
            self.fits = sum(len(cell.frames) for cell in self.cells)

    @cached_property
    def scale_db(self) -> float:
        """What must be added to the gains for a simulation to look like the recording."""
        seen, scale = self.seen, 0.0
        if seen.users >= FEWEST_USERS:
            scale = float(seen.offset_db)
            for count in (_FIRST_LOOK + 1, _FIRST_LOOK + 1, LOOK):
                simulated = self.simulator.traits(count, scale, self._noise_db(scale))
                scale = median_gap(seen.offset_db, simulated.offset_db, 0.0)
            return scale
        # No user stands out, so the power above the noise is all there is to go by.
        signal = max(10 ** (seen.power_db / 10) - 1, 0.1 * 10 ** (seen.power_db / 10))
        return median_gap(10 * np.log10(signal), self.simulator.traits(_VERDICT, noise_db=-3000.0).power_db.clip(-1000))

    def _noise_db(self, scale_db: float) -> float:
        """The noise may share the gains' error, but cannot exceed what the clear picks leave."""
        return min(float(self.seen.noise_db), max(scale_db, 0.0))

    @cached_property
    def first_look(self) -> Traits:
        return self.simulator.traits(_FIRST_LOOK)

    @cached_property
    def look(self) -> Traits:
        return self.first_look + self.simulator.traits(LOOK - _FIRST_LOOK)

    @cached_property
    def stated(self) -> Traits:
        return self.look + self.simulator.traits(_VERDICT - LOOK)

    @cached_property
    def rescaled(self) -> Traits:
        return self.simulator.traits(_VERDICT, self.scale_db, self._noise_db(self.scale_db))

    @cached_property
    def equal_gains(self) -> bool:
        """Judged by link_scale, because the gains in noise units also carry each pilot's norm."""
        network = self.network.flat
        gains = network.by_column([block.gains.flatten(1) for block in network.blocks])
        stated = gains.double() * network.link_scale.double().square()
        return bool(stated[stated > 0].min() > 0.999 * stated.max())

    def agrees_with(self, simulated: Traits) -> bool:
        """No trait is both well on the way to its margin and, as far as so few simulations can tell, unusual."""
        seen = self.seen
        if seen.noise_db < -0.75 * NOISE_MARGIN_DB:
            return False
        # Each trait with its margin, which is negative where only a shortfall matters.
        for value, others, margins in (
            (seen.floor_db, simulated.floor_db, (NOISE_MARGIN_DB, -NOISE_MARGIN_DB)),
            (seen.offset_db, np.nan_to_num(simulated.offset_db), (SCALE_MARGIN_DB, -SCALE_MARGIN_DB)),
            (seen.rank, simulated.rank, (-RANK_MARGIN,)),
            (seen.spread_db, simulated.spread_db, (_SPREAD_MARGIN_DB,) if self.equal_gains else ()),
            (np.sqrt(seen.users), np.sqrt(simulated.users), (2, -2)),
            (np.log1p(seen.evidence), np.log1p(simulated.evidence), (-1.5,)),
        ):
            large = any(median_gap(value, others) / margin > 0.75 for margin in margins)
            if large and (len(others) < LOOK or abs(z_score(value, others, 1e-9)) > 0.6 * DEVIATIONS):
                return False
        return True

    def evidence(self, signals: Sequence[np.ndarray]) -> float:
        return float(measure(self.cells, [np.asarray(own, complex)[None] for own in signals]).evidence[0])

    @cached_property
    def chance_evidence(self) -> float:
        return self.evidence([self.simulator.scrambled(cell.signals) for cell in self.cells])

    @cached_property
    def scale_is_wrong(self) -> bool:
        seen, stated = self.seen, self.stated
        if seen.users < FEWEST_USERS or abs(self.scale_db) < SCALE_MARGIN_DB:
            return False
        offsets = self.rescaled.offset_db
        # Like pilots get mistaken for each other, which moves the picks' energy over gain but no power.
        rescaled_gap, stated_gap = (abs(median_gap(seen.power_db, each.power_db)) for each in (self.rescaled, stated))
        closer = rescaled_gap < stated_gap
        powers = (z_score(seen.power_db, stated.power_db, 0.5), z_score(seen.floor_db, stated.floor_db, 0.5))
        borne_out = closer and max(np.sign(self.scale_db) * np.array(powers)) > DEVIATIONS / 2
        # A learned noise level or p_active has explained the power, so it can bear nothing out.
        if not (borne_out or (self.context.learned and seen.evidence > SURE_EVIDENCE)):
            return False
        return abs(z_score(seen.offset_db, offsets, _FADING_DB / seen.users**0.5)) > DEVIATIONS


class Diagnosis(Examination):
    """Tries the causes in turn, each of which would mislead the tests of those after it."""

    def findings(self, crowding: float, alone: bool = False) -> list[Finding]:
        """``crowding``: detected over expected active links. ``alone``: the other APs are known to fit."""
        if not self.cells:
            return []
        if not self.context.learned and (self.agrees_with(self.first_look) or self.agrees_with(self.look)):
            return []
        found = self._misread() or self._unexplained(alone) or self._placeholders()
        # Under a lighter load weaker users stand out, which would pass for gains out of order.
        lighter_load = crowding < 0.5
        if found is None and not alone and not lighter_load:
            found = self._mismatched()
        found = found or self._scaled(alone) or self._noise_too_high() or self._load(crowding) or self._level(crowding)
        if found is None:
            return []
        where = f"at AP {listed([cell.ap for cell in self.cells])}, " if alone else ""
        return [replace(found, message=where + found.message)]

    def _readings(self) -> Iterator[tuple[Finding, list[np.ndarray]]]:
        """Other ways to read the same numbers, each with its [F, L, M] for every cell."""
        cells, whole = self.cells, self.context.received
        for reading in READINGS:
            yield reading.finding, [reading.undo(cell.signals) for cell in cells]
        sizes = (0 if whole is None else whole.shape[0], *self.received.shape[1:])
        # Exchanging U with T or M would compare different APs' signals. That fault shows as gains out of order.
        for first, second in ((2, 3), (1, 2), (0, 2), (0, 3)):
            if sizes[first] != sizes[second] or sizes[first] <= 1:
                continue
            frames = self.received
            if first == 0 and whole is not None:
                frames = np.stack([frame.take(range(min(sizes[0], 4)), second - 1) for frame in whole])
            exchanged = [frames.swapaxes(first, second)[:, cell.ap, :, :4] for cell in cells]
            # Either order of T and M holds pilots, so the very same samples must be compared.
            if (first, second) == (0, 3):
                unchanged = [frames[:4, cell.ap] for cell in cells]
                if self.evidence(exchanged) < 2 * self.evidence(unchanged):
                    continue
            order = list(_AXES)
            order[first], order[second] = order[second], order[first]
            message = (
                f"the pilots explain received far better with its {_AXES[first]} and {_AXES[second]} axes exchanged; "
                f"give the file's own order, such as axes.received=[{','.join(order)}] if these two alone are swapped"
            )
            yield Finding("axes", message), exchanged

    def _misread(self) -> Finding | None:
        """Under the model no other reading is sparser in the pilots, so one that clearly is so is proof."""
        bar = 2 * max(float(self.seen.evidence), self.chance_evidence) + 1 + 15 / self.fits
        evidence = {finding: self.evidence(signals) for finding, signals in self._readings()}
        best = max(evidence, key=lambda finding: evidence[finding])
        return best if evidence[best] > bar else None

    def _unexplained(self, alone: bool) -> Finding | None:
        seen, learned = self.seen, self.context.learned
        if not learned and median_gap(seen.floor_db, self.stated.floor_db) < NOISE_MARGIN_DB / 2:
            return None
        if seen.evidence > 1.5 * self.chance_evidence + 1 + 4 / self.fits:
            return None
        if "noise_variance" not in learned and seen.power_db < NOISE_MARGIN_DB:
            return None
        # The pilots must be expected to show: an overloaded cell of equal users looks like noise too.
        # Learning from a signal without pilots expects fewer of them, so the simulations differ less.
        simulated = self.stated.evidence
        bar = DEVIATIONS / 2 if learned and not alone else DEVIATIONS
        missing = np.median(simulated) > SURE_EVIDENCE / 2
        missing &= z_score(np.log1p(seen.evidence), np.log1p(simulated), 0.3) < -bar
        # Or it calls everything noise.
        all_noise = "noise_variance" in learned and seen.evidence < 1 and simulated.max() > SURE_EVIDENCE
        someone_must_show = not alone and self.network.pilot_length >= _LONG_PILOTS
        if not (missing or (all_noise and someone_must_show)):
            return None
        return Finding(
            "pilots",
            "these pilots do not explain the signal any better than random ones; unless the channel was idle, check "
            "that they are the ones sent, the symbol timing, and the order of the axes (axes.received=[...])",
        )

    def _mismatched(self) -> Finding | None:
        seen = self.seen
        faint = seen.evidence < SURE_EVIDENCE and seen.noise_db < 3 * NOISE_MARGIN_DB
        if faint or seen.users < 2 * FEWEST_USERS or (self.equal_gains and self._widely_drifting):
            return None
        simulated = self.rescaled if self.scale_is_wrong else self.stated
        if z_score(seen.rank, simulated.rank, RANK_MARGIN / DEVIATIONS) > -DEVIATIONS:
            return None
        return self.context.finding(
            "gains",
            "the strong users are not those that the gains call strong",
            "check that pilots, gains and received list users and APs in one order (axes.received=[...], "
            f"axes.gains=[...]), and that gains in dB are named gains_db{self._or_learning}",
        )

    def _placeholders(self) -> Finding | None:
        seen = self.seen
        if not self.equal_gains or seen.users < FEWEST_USERS:
            return None
        advice = f"give each link's own gain{self._or_learning}"
        if self.scale_is_wrong:
            return self.context.finding(
                "gains",
                f"the gains are all equal, like placeholders, and look {self._scale_error}",
                f"{advice}. If they are truly equal, give {self._scale_override}",
            )
        if self._widely_drifting or self._spread_is_learned:
            return None
        simulated = self.rescaled
        scattered = z_score(seen.spread_db, simulated.spread_db, 3 / seen.users**0.5) > DEVIATIONS
        prominent = z_score(np.log1p(seen.evidence), np.log1p(simulated.evidence), 0.3) > DEVIATIONS
        if seen.evidence > SURE_EVIDENCE and (scattered or prominent):
            what = "the gains are all equal, like placeholders, but some users stand out"
            return self.context.finding("gains", what, advice)
        return None

    @property
    def _spread_is_learned(self) -> bool:
        """Too few frames teach no link's own gain. A site's model then has a mixture of gain errors in their place."""
        return self.context.allows_for_gain_errors and (self.context.site_learned or self.context.surveyed)

    @property
    def _widely_drifting(self) -> bool:
        """An offset then puts a link's power into a few of its many columns, where a simulation spreads it evenly."""
        return self.network.columns is not None and bool(self.network.columns.shares[0] < 0.5)

    @property
    def _or_learning(self) -> str:
        """The ways to do without right gains, each after a comma."""
        scale = " gain_scale_db=learn" if self.equal_gains or self.scale_is_wrong else ""
        advice = ""
        if not (self.context.surveyed or self.context.site_learned):
            advice += f", or learn them with `unfolded-gamp survey{scale}` and give survey=FILE"
        if self.context.could_learn_gain_errors:
            advice += f", or allow for their errors with gain_errors=learn{scale}"
        return advice

    @property
    def _scale_error(self) -> str:
        return f"{abs(self.scale_db):.0f} dB too {'low' if self.scale_db > 0 else 'high'} for the scale of the samples"

    @property
    def _scale_override(self) -> str:
        return f"gain_scale_db={self.context.gain_scale_db + self.scale_db:.0f}"

    def _scaled(self, alone: bool) -> Finding | None:
        if not self.scale_is_wrong:
            return None
        what, scale = f"the gains look {self._scale_error}", self.scale_db
        finding = partial(self.context.finding, "scale")
        if alone:
            return finding(what, "correct that AP's gains, and its noise_variance if its receiver differs")
        advice = f"check their units, or give {self._scale_override}"
        if "noise_variance" in self.context.learned:
            return finding(what, advice)
        if self._noise_too_high() or (
            scale > 0 and median_gap(self.seen.floor_db, self.simulator.traits(LOOK, scale).floor_db) > 2
        ):
            return finding(f"{what}, and the noise level is off too", f"{advice} noise_variance=learn")
        # Weak users may hide the noise, and with it whether it shares the error.
        unsure = ", with noise_variance=learn if the noise is in their unit" if 0 < scale < self.seen.noise_db else ""
        return finding(what, advice + unsure)

    def _noise_too_high(self) -> Finding | None:
        """Less is left than the stated noise alone would leave."""
        samples = sum(cell.signals.size for cell in self.cells) / 2
        if "noise_variance" in self.context.learned or self.seen.noise_db > -3 - 20 / samples**0.5:
            return None
        advice = "noise_variance=learn"
        if self.seen.users < FEWEST_USERS or abs(self.scale_db) > SCALE_MARGIN_DB:
            advice += " gain_scale_db=learn"
        return self.context.finding(
            "noise",
            f"noise_variance looks at least {-self.seen.noise_db:.0f} dB too high for the scale of the samples",
            f"check its unit, or give {advice}",
        )

    def _load(self, crowding: float) -> Finding | None:
        """The pursuit and the detector must both find far more, or far fewer, users than the model has."""
        score = z_score(np.sqrt(self.seen.users), np.sqrt(self.stated.users), 0.5)
        # In an overloaded simulation few users stand out either, but it leaves more unexplained.
        emptier = self.seen.users >= FEWEST_USERS and self._floor_score < -DEVIATIONS
        more = crowding > 2 and score > DEVIATIONS
        fewer = crowding < 0.5 and (emptier or score < -DEVIATIONS)
        if "p_active" in self.context.learned or self.context.has_settled("activity") or not (more or fewer):
            return None
        if self.seen.users < FEWEST_USERS:
            return self.context.finding(
                "activity",
                "hardly any user shows, where the gains and p_active expect many: the gains are too high for the scale "
                "of the samples, the pilots are wrong, or the channel was idle",
                "check the first two, and for an idle channel give p_active=learn",
            )
        # Learned alone, p_active would explain any surplus of power by false alarms.
        advice = "p_active=learn noise_variance=learn" if self._floor_score > 0 else "p_active=learn"
        what = f"{crowding:.2g} times as many users look active as p_active says"
        return self.context.finding("activity", what, f"give {advice}")

    @property
    def _floor_score(self) -> float:
        return z_score(self.seen.floor_db, self.stated.floor_db, NOISE_MARGIN_DB / DEVIATIONS)

    def _level(self, crowding: float) -> Finding | None:
        """What is left after the strongest users, against a simulation's."""
        seen, score = self.seen, self._floor_score
        # In an overloaded cell a learned p_active may be well off, and the simulations with it.
        bar = DEVIATIONS * (2.5 if "p_active" in self.context.learned else 1)
        if abs(score) < bar or "noise_variance" in self.context.learned:
            return None
        # A few strong users outside coverage make the mean interference far higher than that of most frames.
        outside = decibels(np.array([cell.interference for cell in self.cells])).mean()
        reaches_noise = seen.floor_db + NOISE_MARGIN_DB > 0
        if score < 0 and reaches_noise and outside > np.median(self.stated.floor_db) - NOISE_MARGIN_DB:
            return None
        excess = median_gap(seen.floor_db, self.stated.floor_db)
        if seen.users < FEWEST_USERS or score < -2 * DEVIATIONS:
            return self.context.finding(
                "scale",
                f"received is {abs(excess):.0f} dB {'stronger' if score > 0 else 'weaker'} than the gains, p_active "
                "and noise_variance predict",
                "check that they share its scale, or give gain_scale_db=learn",
            )
        if score < 0:
            return None
        advice = "noise_variance=learn p_active=learn" if crowding > 2 else "noise_variance=learn"
        return self.context.finding(
            "noise",
            f"{excess:.0f} dB more power is left unexplained than the model predicts: noise_variance is too low, or "
            "there are users that pilots and gains do not describe",
            f"give {advice}",
        )
