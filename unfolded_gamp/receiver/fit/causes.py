"""The second opinion: a recording's traits against those of its simulated twin, and the likely cause of a gap."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from unfolded_gamp.gamp.network import Network
from unfolded_gamp.receiver.fit.findings import Finding, listed
from unfolded_gamp.receiver.fit.pursuit import Cell, Traits, Twin, clear_picks, measure
from unfolded_gamp.receiver.fit.signatures import foreign_frequencies, tone_finding
from unfolded_gamp.system.recording import Frames

SHORTEST_PILOTS, _LONG_PILOTS = 6, 40
# A gap counts if it is this many of the twin's standard deviations, and also large enough to matter.
_DEVIATIONS = 4.5
_SCALE_MARGIN_DB, _NOISE_MARGIN_DB, _RANK_MARGIN, _SPREAD_MARGIN_DB = 6.0, 4.0, 0.15, 2.0
# Simulated recordings for a first look, a second one, and a verdict.
_GLANCE, _LOOK, _VERDICT = 2, 7, 20
# One link's energy may differ from its gain by about this much for a whole recording, if its channel is static.
_FADING_DB = 3.5
_FEWEST_USERS = 3
# With less evidence, in nats per AP and frame, the picks may be the wrong users.
_SURE_EVIDENCE = 10.0
# Multiplications in the pursuit of one recording, beyond which fewer frames are examined.
_WORK = 3e7
_AXES = "TULM"
_SURVEY = "learn them with `unfolded-gamp survey` and give survey=FILE"


@dataclass(frozen=True)
class Context:
    """What a finding's advice must know.

    Attributes:
        learned: the statistics that were learned from this recording.
        gain_scale_db: what has been added to the gains already.
        surveyed: the links have covariances, which describe static channels too.
        received: the whole recording, where there is one.
    """

    learned: Collection[str] = ()
    gain_scale_db: float = 0.0
    surveyed: bool = False
    received: Frames | None = field(default=None, repr=False)


def _deviations(value: np.ndarray, twins: np.ndarray, least: float) -> float:
    """How far ``value`` lies above the twins, in their standard deviation or in ``least``; 0 if either is unknown."""
    known = twins[np.isfinite(twins)]
    if 2 * len(known) <= len(twins) or not np.isfinite(value):
        return 0.0
    return float((value - known.mean()) / max(known.std(ddof=1), least))


def _gap(value: np.ndarray, twins: np.ndarray, otherwise: float = np.nan) -> float:
    known = twins[np.isfinite(twins)]
    return float(value - (np.median(known) if len(known) else otherwise))


class Examination:
    """Some APs of some frames, [F, U, L, M] in the input's units, that arrived at ``numbers``."""

    def __init__(
        self, network: Network, received: np.ndarray, numbers: Sequence[int], aps: Sequence[int], context: Context
    ) -> None:
        work = len(aps) * network.pilot_length * network.most_links * min(network.pilot_length // 2, 32)
        frames = np.linspace(0, len(numbers) - 1, int(np.clip(_WORK / work, 1, len(numbers)))).round().astype(int)
        self.network, self.received, self.context = network, received[frames], context
        self.cells = [cell for ap in aps if (cell := Cell.of(network, ap, self.received)) is not None]
        if self.cells:
            self.twin = Twin(network, self.cells, np.array(numbers)[frames].tolist())
            self.seen = measure(self.cells, [cell.signals[None] for cell in self.cells])[0]
            self.fits = sum(len(cell.frames) for cell in self.cells)

    def findings(self, crowding: float, alone: bool = False) -> list[Finding]:
        """``crowding``: detected over expected active links. ``alone``: the other APs are known to fit."""
        if not self.cells or (not self.context.learned and self._agrees(self._glance)):
            return []
        found = self._hidden_tone()
        if found is None and (self.context.learned or not self._agrees(self._look)):
            found = self._misread() or self._unexplained(alone) or self._placeholders() or self._mismatched(alone)
            found = found or self._scaled(alone) or self._noise_too_high() or self._load(crowding)
            found = found or self._level(crowding)
        if found is None:
            return []
        where = f"at AP {listed([cell.ap for cell in self.cells])}, " if alone else ""
        return [replace(found, message=where + found.message)]

    @cached_property
    def scale_db(self) -> float:
        """What must be added to the gains for the twin to look like the recording."""
        seen, scale = self.seen, 0.0
        if seen.users >= _FEWEST_USERS:
            scale = float(seen.offset_db)
            for count in (_GLANCE + 1, _GLANCE + 1, _LOOK):
                twins = self.twin.traits(count, scale, self._noise_db(scale))
                scale = _gap(seen.offset_db, twins.offset_db, 0.0)
            return scale
        # No user stands out, so the power above the noise is all there is to go by.
        signal = max(10 ** (seen.power_db / 10) - 1, 0.1 * 10 ** (seen.power_db / 10))
        return _gap(10 * np.log10(signal), self.twin.traits(_VERDICT, 0.0, -3000.0).power_db.clip(-1000))

    def _noise_db(self, scale_db: float) -> float:
        """The noise may share the gains' error, but cannot exceed what the clear picks leave."""
        return min(float(self.seen.noise_db), max(scale_db, 0.0))

    @cached_property
    def _glance(self) -> Traits:
        return self.twin.traits(_GLANCE)

    @cached_property
    def _look(self) -> Traits:
        return self._glance + self.twin.traits(_LOOK - _GLANCE)

    @cached_property
    def _stated(self) -> Traits:
        return self._look + self.twin.traits(_VERDICT - _LOOK)

    @cached_property
    def _rescaled(self) -> Traits:
        return self.twin.traits(_VERDICT, self.scale_db, self._noise_db(self.scale_db))

    @cached_property
    def _equal_gains(self) -> bool:
        """Judged by link_scale, because the gains in noise units also carry each pilot's norm."""
        network = self.network
        gains = [
            network.blocks[b].gains[row].flatten()[: network.blocks[b].counts[row]] for b, row in network.link_order
        ]
        stated = np.concatenate([part.double().cpu().numpy() for part in gains])
        stated *= network.link_scale.double().square().cpu().numpy()
        return bool(stated[stated > 0].min() > 0.999 * stated.max())

    def _agrees(self, twins: Traits) -> bool:
        """No trait is both well on the way to its margin and, as far as so few twins can tell, unusual."""
        seen = self.seen
        if seen.noise_db < -0.75 * _NOISE_MARGIN_DB:
            return False
        # Each trait with its margin, which is negative where only a shortfall matters.
        for value, others, margins in (
            (seen.floor_db, twins.floor_db, (_NOISE_MARGIN_DB, -_NOISE_MARGIN_DB)),
            (seen.offset_db, np.nan_to_num(twins.offset_db), (_SCALE_MARGIN_DB, -_SCALE_MARGIN_DB)),
            (seen.rank, twins.rank, (-_RANK_MARGIN,)),
            (seen.spread_db, twins.spread_db, (_SPREAD_MARGIN_DB,) if self._equal_gains else ()),
            (np.sqrt(seen.users), np.sqrt(twins.users), (2, -2)),
            (np.log1p(seen.evidence), np.log1p(twins.evidence), (-1.5,)),
        ):
            large = any(_gap(value, others) / margin > 0.75 for margin in margins)
            if large and (len(others) < _LOOK or abs(_deviations(value, others, 1e-9)) > 0.6 * _DEVIATIONS):
                return False
        return True

    def _hidden_tone(self) -> Finding | None:
        """With many more users than symbols, a detector explains a tone away. Offered tones, the pursuit takes it."""
        length = self.network.pilot_length
        tones = np.exp(1j * np.pi / length * np.outer(np.arange(length), np.arange(2 * length))) / length**0.5
        votes, evidence = np.zeros(2 * length), 0.0
        for cell in self.cells:
            foreign = np.flatnonzero(foreign_frequencies(cell.pilots))
            offered = replace(cell, pilots=np.hstack([cell.pilots, tones[:, foreign].astype(np.complex64)]))
            for picks, gained in clear_picks(offered):
                votes[foreign[picks[picks >= len(cell.users)] - len(cell.users)]] += 1
                evidence += gained / self.fits
        peak = int((2 * votes + np.roll(votes, 1) + np.roll(votes, -1)).argmax())
        taken = votes.take([peak - 1, peak, peak + 1], mode="wrap").sum()
        if taken < max(0.6 * self.fits, 3) or evidence < self.seen.evidence + _SURE_EVIDENCE / 2:
            return None
        return tone_finding(peak, length, "")

    def _readings(self) -> Iterator[tuple[Finding, list[np.ndarray]]]:
        """Other ways to read the same numbers, each with its [F, L, M] for every cell."""
        cells, whole = self.cells, self.context.received
        advice = "these pilots do not explain the signal, but {} do; give {} as pilots"
        conjugated = Finding("pilots", advice.format("their complex conjugates", "conj(pilots)"))
        yield conjugated, [cell.signals.conj() for cell in cells]
        backwards = Finding("pilots", advice.format("the same symbols in reverse order", "those"))
        yield backwards, [cell.signals[:, ::-1] for cell in cells]
        sizes = (0 if whole is None else whole.shape[0], *self.received.shape[1:])
        for first, second in combinations(range(4), 2):
            if not sizes[first] == sizes[second] > 1:
                continue
            frames = self.received
            if first == 0 and whole is not None:
                frames = np.stack([frame.take(range(min(sizes[0], 4)), second - 1) for frame in whole])
            order = list(_AXES)
            order[first], order[second] = order[second], order[first]
            message = (
                f"the pilots explain received far better with its {_AXES[first]} and {_AXES[second]} axes exchanged; "
                f"give the file's own order, such as axes.received=[{','.join(order)}] if these two alone are swapped"
            )
            yield Finding("axes", message), [frames.swapaxes(first, second)[:, cell.ap, :, :4] for cell in cells]

    def _evidence(self, signals: Sequence[np.ndarray]) -> float:
        return float(measure(self.cells, [np.asarray(own, complex)[None] for own in signals]).evidence[0])

    @cached_property
    def _chance_evidence(self) -> float:
        return self._evidence([self.twin.scrambled(cell.signals) for cell in self.cells])

    def _misread(self) -> Finding | None:
        """Under the model no other reading is sparser in the pilots, so one that clearly is so is proof."""
        bar = 2 * max(float(self.seen.evidence), self._chance_evidence) + 1 + 15 / self.fits
        evidence, finding = max(((self._evidence(own), f) for f, own in self._readings()), key=lambda pair: pair[0])
        return finding if evidence > bar else None

    def _unexplained(self, alone: bool) -> Finding | None:
        seen, learned = self.seen, self.context.learned
        if not learned and _gap(seen.floor_db, self._stated.floor_db) < _NOISE_MARGIN_DB / 2:
            return None
        if seen.evidence > 1.5 * self._chance_evidence + 1 + 4 / self.fits:
            return None
        if "noise_variance" not in learned and seen.power_db < _NOISE_MARGIN_DB:
            return None
        # The pilots must be expected to show: an overloaded cell of equal users looks like noise too.
        # Learning from a signal without pilots expects fewer of them, so its twins differ less.
        twins, bar = self._stated.evidence, _DEVIATIONS / 2 if learned and not alone else _DEVIATIONS
        missing = np.median(twins) > _SURE_EVIDENCE / 2
        missing &= _deviations(np.log1p(seen.evidence), np.log1p(twins), 0.3) < -bar
        # Or it calls everything noise. Long pilots would show some user at some AP, whatever the load.
        all_noise = "noise_variance" in learned and seen.evidence < 1 and twins.max() > _SURE_EVIDENCE
        if not missing and not (all_noise and not alone and self.network.pilot_length >= _LONG_PILOTS):
            return None
        return Finding(
            "pilots",
            "these pilots do not explain the signal any better than random ones; unless the channel was idle, check "
            "that they are the ones sent, the symbol timing, and the order of the axes (axes.received=[...])",
        )

    def _mismatched(self, alone: bool) -> Finding | None:
        seen = self.seen
        faint = seen.evidence < _SURE_EVIDENCE and seen.noise_db < 3 * _NOISE_MARGIN_DB
        if alone or faint or seen.users < 2 * _FEWEST_USERS:
            return None
        twins = self._rescaled if self._scale_is_wrong else self._stated
        if _deviations(seen.rank, twins.rank, _RANK_MARGIN / _DEVIATIONS) > -_DEVIATIONS:
            return None
        return Finding(
            "gains",
            "the strong users are not those that the gains call strong; check that pilots, gains and received list "
            "users and APs in one order (axes.received=[...], axes.gains=[...]), and that gains in dB are named "
            f"gains_db; or {_SURVEY}",
        )

    def _placeholders(self) -> Finding | None:
        seen = self.seen
        if not self._equal_gains or seen.users < _FEWEST_USERS:
            return None
        advice = f"give each link's own gain, or {_SURVEY}"
        if self._scale_is_wrong:
            return Finding(
                "gains",
                f"the gains are all equal, like placeholders, and look {self._scale_error}; {advice}. If they are "
                f"truly equal, give {self._scale_override}",
            )
        twins = self._rescaled
        scattered = _deviations(seen.spread_db, twins.spread_db, 3 / seen.users**0.5) > _DEVIATIONS
        prominent = _deviations(np.log1p(seen.evidence), np.log1p(twins.evidence), 0.3) > _DEVIATIONS
        if seen.evidence > _SURE_EVIDENCE and (scattered or prominent):
            return Finding("gains", f"the gains are all equal, like placeholders, but some users stand out; {advice}")
        return None

    @property
    def _scale_error(self) -> str:
        return f"{abs(self.scale_db):.0f} dB too {'low' if self.scale_db > 0 else 'high'} for the scale of the samples"

    @property
    def _scale_override(self) -> str:
        return f"gain_scale_db={self.context.gain_scale_db + self.scale_db:.0f}"

    @cached_property
    def _scale_is_wrong(self) -> bool:
        seen, stated = self.seen, self._stated
        if seen.users < _FEWEST_USERS or abs(self.scale_db) < _SCALE_MARGIN_DB:
            return False
        offsets = self._rescaled.offset_db
        # Like pilots get mistaken for each other, which moves the picks' energy over gain but no power.
        closer = abs(_gap(seen.power_db, self._rescaled.power_db)) < abs(_gap(seen.power_db, stated.power_db))
        powers = (_deviations(seen.power_db, stated.power_db, 0.5), _deviations(seen.floor_db, stated.floor_db, 0.5))
        borne_out = closer and max(np.sign(self.scale_db) * np.array(powers)) > _DEVIATIONS / 2
        # A learned noise level or p_active has absorbed the power, so it can bear nothing out.
        if not (borne_out or (self.context.learned and seen.evidence > _SURE_EVIDENCE)):
            return False
        return abs(_deviations(seen.offset_db, offsets, _FADING_DB / seen.users**0.5)) > _DEVIATIONS

    def _scaled(self, alone: bool) -> Finding | None:
        if not self._scale_is_wrong:
            return None
        what, scale = f"the gains look {self._scale_error}", self.scale_db
        if alone:
            return Finding("scale", f"{what}; correct that AP's gains, and its noise_variance if its receiver differs")
        advice = f"check their units, or give {self._scale_override}"
        if "noise_variance" in self.context.learned:
            return Finding("scale", f"{what}; {advice}")
        if self._noise_too_high() or (
            scale > 0 and _gap(self.seen.floor_db, self.twin.traits(_LOOK, scale).floor_db) > 2
        ):
            return Finding("scale", f"{what}, and the noise level is off too; {advice} noise_variance=learn")
        # Weak users may hide the noise, and with it whether it shares the error.
        unsure = ", with noise_variance=learn if the noise is in their unit" if 0 < scale < self.seen.noise_db else ""
        return Finding("scale", f"{what}; {advice}{unsure}")

    def _noise_too_high(self) -> Finding | None:
        """Less is left than the stated noise alone would leave."""
        samples = sum(cell.signals.size for cell in self.cells) / 2
        if "noise_variance" in self.context.learned or self.seen.noise_db > -3 - 20 / samples**0.5:
            return None
        advice = (
            "noise_variance=learn" if self.seen.users >= _FEWEST_USERS else "noise_variance=learn gain_scale_db=learn"
        )
        return Finding(
            "noise",
            f"noise_variance looks at least {-self.seen.noise_db:.0f} dB too high for the scale of the samples; "
            f"check its unit, or give {advice}",
        )

    def _load(self, crowding: float) -> Finding | None:
        """The pursuit and the detector must both find far more, or far fewer, users than the model has."""
        gap = _deviations(np.sqrt(self.seen.users), np.sqrt(self._stated.users), 0.5)
        if "p_active" in self.context.learned or not (
            (gap > _DEVIATIONS and crowding > 2) or (gap < -_DEVIATIONS and crowding < 0.5)
        ):
            return None
        if self.seen.users < _FEWEST_USERS:
            return Finding(
                "activity",
                "hardly any user shows, where the gains and p_active expect many; if the channel was not idle, the "
                "gains are too high for the scale of the samples, or the pilots are wrong; else give p_active=learn",
            )
        return Finding(
            "activity", f"{crowding:.2g} times as many users look active as p_active says; give p_active=learn"
        )

    def _level(self, crowding: float) -> Finding | None:
        """What is left after the strongest users, against the twin's."""
        seen = self.seen
        gap = _deviations(seen.floor_db, self._stated.floor_db, _NOISE_MARGIN_DB / _DEVIATIONS)
        # In an overloaded cell a learned p_active may be well off, and the twins with it.
        bar = _DEVIATIONS * (2.5 if "p_active" in self.context.learned else 1)
        if abs(gap) < bar or "noise_variance" in self.context.learned:
            return None
        excess = _gap(seen.floor_db, self._stated.floor_db)
        if seen.users < _FEWEST_USERS or gap < -2 * _DEVIATIONS:
            return Finding(
                "scale",
                f"received is {abs(excess):.0f} dB {'stronger' if gap > 0 else 'weaker'} than the gains, p_active and "
                "noise_variance predict; check that they share its scale, or give gain_scale_db=learn",
            )
        if gap < 0:
            return None
        return Finding(
            "noise",
            f"{excess:.0f} dB more power is left unexplained than the model predicts: noise_variance is too low, or "
            "there are frequency offsets, or users that pilots and gains do not describe; give noise_variance=learn"
            + (" p_active=learn" if crowding > 2 else ""),
        )
