"""From the gaps that an examination finds to the likeliest cause, in the user's terms."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unfolded_gamp.receiver.fit.examination import (
    DEVIATIONS,
    FEWEST_USERS,
    LOOK,
    NOISE_MARGIN_DB,
    RANK_MARGIN,
    SCALE_MARGIN_DB,
    SURE_EVIDENCE,
    Examination,
    deviations,
    gap,
)
from unfolded_gamp.receiver.fit.findings import Finding, listed
from unfolded_gamp.receiver.fit.pursuit import decibels

# From this length on, some user stands out at some AP under any load.
_LONG_PILOTS = 40
_AXES = "TULM"


class Diagnosis(Examination):
    """Tries the causes in turn, each of which would mislead the tests of those after it."""

    def findings(self, crowding: float, alone: bool = False) -> list[Finding]:
        """``crowding``: detected over expected active links. ``alone``: the other APs are known to fit."""
        if not self.cells or (not self.context.learned and (self.agrees(self.glance) or self.agrees(self.look))):
            return []
        found = self._misread() or self._unexplained(alone) or self._placeholders()
        # Under a lighter load weaker users stand out, which would pass for gains out of order.
        found = found or (None if alone or crowding < 0.5 else self._mismatched())
        found = found or self._scaled(alone) or self._noise_too_high() or self._load(crowding) or self._level(crowding)
        if found is None:
            return []
        where = f"at AP {listed([cell.ap for cell in self.cells])}, " if alone else ""
        return [replace(found, message=where + found.message)]

    def _readings(self) -> Iterator[tuple[Finding, list[np.ndarray]]]:
        """Other ways to read the same numbers, each with its [F, L, M] for every cell."""
        cells, whole = self.cells, self.context.received
        advice = "these pilots do not explain the signal, but {} do; give {} as pilots"
        conjugated = Finding("pilots", advice.format("their complex conjugates", "conj(pilots)"))
        yield conjugated, [cell.signals.conj() for cell in cells]
        backwards = Finding("pilots", advice.format("the same symbols in reverse order", "those"))
        yield backwards, [cell.signals[:, ::-1] for cell in cells]
        sizes = (0 if whole is None else whole.shape[0], *self.received.shape[1:])
        # Exchanging U with T or M would compare different APs' signals. That fault shows as gains out of order.
        for first, second in ((2, 3), (1, 2), (0, 2), (0, 3)):
            if not sizes[first] == sizes[second] > 1:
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
        evidence, finding = max(((self.evidence(own), f) for f, own in self._readings()), key=lambda pair: pair[0])
        return finding if evidence > bar else None

    def _unexplained(self, alone: bool) -> Finding | None:
        seen, learned = self.seen, self.context.learned
        if not learned and gap(seen.floor_db, self.stated.floor_db) < NOISE_MARGIN_DB / 2:
            return None
        if seen.evidence > 1.5 * self.chance_evidence + 1 + 4 / self.fits:
            return None
        if "noise_variance" not in learned and seen.power_db < NOISE_MARGIN_DB:
            return None
        # The pilots must be expected to show: an overloaded cell of equal users looks like noise too.
        # Learning from a signal without pilots expects fewer of them, so its twins differ less.
        twins, bar = self.stated.evidence, DEVIATIONS / 2 if learned and not alone else DEVIATIONS
        missing = np.median(twins) > SURE_EVIDENCE / 2
        missing &= deviations(np.log1p(seen.evidence), np.log1p(twins), 0.3) < -bar
        # Or it calls everything noise.
        all_noise = "noise_variance" in learned and seen.evidence < 1 and twins.max() > SURE_EVIDENCE
        if not missing and not (all_noise and not alone and self.network.pilot_length >= _LONG_PILOTS):
            return None
        return Finding(
            "pilots",
            "these pilots do not explain the signal any better than random ones; unless the channel was idle, check "
            "that they are the ones sent, the symbol timing, and the order of the axes (axes.received=[...])",
        )

    def _mismatched(self) -> Finding | None:
        seen = self.seen
        faint = seen.evidence < SURE_EVIDENCE and seen.noise_db < 3 * NOISE_MARGIN_DB
        if faint or seen.users < 2 * FEWEST_USERS:
            return None
        twins = self.rescaled if self.scale_is_wrong else self.stated
        if deviations(seen.rank, twins.rank, RANK_MARGIN / DEVIATIONS) > -DEVIATIONS:
            return None
        return Finding(
            "gains",
            "the strong users are not those that the gains call strong; check that pilots, gains and received list "
            "users and APs in one order (axes.received=[...], axes.gains=[...]), and that gains in dB are named "
            f"gains_db{self._or_survey}",
        )

    def _placeholders(self) -> Finding | None:
        seen = self.seen
        if not self.equal_gains or seen.users < FEWEST_USERS:
            return None
        advice = f"give each link's own gain{self._or_survey}"
        if self.scale_is_wrong:
            return Finding(
                "gains",
                f"the gains are all equal, like placeholders, and look {self._scale_error}; {advice}. If they are "
                f"truly equal, give {self._scale_override}",
            )
        twins = self.rescaled
        scattered = deviations(seen.spread_db, twins.spread_db, 3 / seen.users**0.5) > DEVIATIONS
        prominent = deviations(np.log1p(seen.evidence), np.log1p(twins.evidence), 0.3) > DEVIATIONS
        if seen.evidence > SURE_EVIDENCE and (scattered or prominent):
            return Finding("gains", f"the gains are all equal, like placeholders, but some users stand out; {advice}")
        return None

    @property
    def _or_survey(self) -> str:
        command = "unfolded-gamp survey" + " gain_scale_db=learn" * (self.equal_gains or self.scale_is_wrong)
        return "" if self.context.surveyed else f", or learn them with `{command}` and give survey=FILE"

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
        if alone:
            return Finding("scale", f"{what}; correct that AP's gains, and its noise_variance if its receiver differs")
        advice = f"check their units, or give {self._scale_override}"
        if "noise_variance" in self.context.learned:
            return Finding("scale", f"{what}; {advice}")
        if self._noise_too_high() or (
            scale > 0 and gap(self.seen.floor_db, self.twin.traits(LOOK, scale).floor_db) > 2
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
        scaled = self.seen.users < FEWEST_USERS or abs(self.scale_db) > SCALE_MARGIN_DB
        advice = "noise_variance=learn" + " gain_scale_db=learn" * bool(scaled)
        return Finding(
            "noise",
            f"noise_variance looks at least {-self.seen.noise_db:.0f} dB too high for the scale of the samples; "
            f"check its unit, or give {advice}",
        )

    def _load(self, crowding: float) -> Finding | None:
        """The pursuit and the detector must both find far more, or far fewer, users than the model has."""
        score = deviations(np.sqrt(self.seen.users), np.sqrt(self.stated.users), 0.5)
        # In an overloaded simulation few users stand out either, but it leaves more unexplained.
        emptier = self.seen.users >= FEWEST_USERS and self._floor_score < -DEVIATIONS
        more, fewer = crowding > 2 and score > DEVIATIONS, crowding < 0.5 and (emptier or score < -DEVIATIONS)
        if "p_active" in self.context.learned or not (more or fewer):
            return None
        if self.seen.users < FEWEST_USERS:
            return Finding(
                "activity",
                "hardly any user shows, where the gains and p_active expect many; if the channel was not idle, the "
                "gains are too high for the scale of the samples, or the pilots are wrong; else give p_active=learn",
            )
        # Learned alone, p_active would explain any surplus of power by false alarms.
        advice = "p_active=learn" + " noise_variance=learn" * (self._floor_score > 0)
        return Finding("activity", f"{crowding:.2g} times as many users look active as p_active says; give {advice}")

    @property
    def _floor_score(self) -> float:
        return deviations(self.seen.floor_db, self.stated.floor_db, NOISE_MARGIN_DB / DEVIATIONS)

    def _level(self, crowding: float) -> Finding | None:
        """What is left after the strongest users, against the twin's."""
        seen, score = self.seen, self._floor_score
        # In an overloaded cell a learned p_active may be well off, and the twins with it.
        bar = DEVIATIONS * (2.5 if "p_active" in self.context.learned else 1)
        if abs(score) < bar or "noise_variance" in self.context.learned:
            return None
        # A few strong users outside coverage make the mean interference far higher than that of most frames.
        outside = decibels(np.array([cell.interference for cell in self.cells])).mean()
        if score < 0 < seen.floor_db + NOISE_MARGIN_DB and outside > np.median(self.stated.floor_db) - NOISE_MARGIN_DB:
            return None
        excess = gap(seen.floor_db, self.stated.floor_db)
        if seen.users < FEWEST_USERS or score < -2 * DEVIATIONS:
            return Finding(
                "scale",
                f"received is {abs(excess):.0f} dB {'stronger' if score > 0 else 'weaker'} than the gains, p_active "
                "and noise_variance predict; check that they share its scale, or give gain_scale_db=learn",
            )
        if score < 0:
            return None
        return Finding(
            "noise",
            f"{excess:.0f} dB more power is left unexplained than the model predicts: noise_variance is too low, or "
            "there are users that pilots and gains do not describe; give noise_variance=learn"
            + " p_active=learn"
            * (crowding > 2),
        )
