import math

import numpy as np
import pytest
import torch
from scipy import integrate, special

from unfolded_gamp import Fronthaul, Recording, Window, predict
from unfolded_gamp.evaluation.state_evolution import evolve
from unfolded_gamp.system.pilots import PILOT_FAMILIES


def test_stopping_a_settled_prediction_early_changes_little(monkeypatch):
    settings = {"users_per_cell": 100, "pilot_length": 30, "tiers": 1, "iterations": 40}
    stopped = predict("small", **settings)
    monkeypatch.setattr("unfolded_gamp.evaluation.state_evolution._SETTLED", -1)
    whole = predict("small", **settings)
    assert stopped.mse != whole.mse and stopped.mse == pytest.approx(whole.mse, rel=2e-3)
    assert stopped.edr == pytest.approx(whole.edr, rel=2e-3)


def test_state_evolution_equals_quadrature_on_one_cell():
    users, length, p, gain = 4000, 1000, 0.1, 30.0

    def expectation(function, tau):
        """Over |r|², which is exponential given the activity."""

        def term(power, variance):
            phi = special.expit(special.logit(p) + power * (1 / tau - 1 / (tau + gain)) - math.log1p(gain / tau))
            return function(phi, power, tau) * math.exp(-power / variance) / variance

        return sum(
            w * integrate.quad(term, 0, 40 * v, (v,), points=[3 * tau, 10 * tau])[0]
            for w, v in ((1 - p, tau), (p, tau + gain))
        )

    def variance(phi, power, tau):
        psi = gain / (gain + tau)
        return phi * (psi * tau + (1 - phi) * psi**2 * power)

    tau = 1 + users / length * p * gain
    for _ in range(40):
        mse = expectation(variance, tau)
        tau = 1 + users / length * mse
    recording = Recording(
        np.full((length, users), length**-0.5), np.zeros((1, 1, length, 1)), np.full((users, 1), gain), 1.0, p, p
    )
    found = evolve(
        recording.deployment(), torch.Generator().manual_seed(0), Window(1, 1, 0), Fronthaul(), 40, windows=400
    )
    assert found.mse[-1] == pytest.approx(mse, rel=0.01)
    assert found.edr[-1] == pytest.approx(expectation(lambda phi, *_: min(phi, 1 - phi), tau), rel=0.01)


def test_state_evolution_forms_no_pilots_and_follows_the_bits(monkeypatch):
    monkeypatch.setitem(PILOT_FAMILIES, "gaussian", None)
    coarse, fine, ideal = (
        predict("small", fronthaul=f, iterations=15).edr[-1]
        for f in (Fronthaul("qf", 3), Fronthaul("qf", 16), Fronthaul())
    )
    assert coarse > 1.5 * ideal and fine == pytest.approx(ideal, rel=0.1)


def test_it_names_the_models_that_it_does_not_cover(recwarn):
    small = {"users_per_cell": 1000, "tiers": 1, "antennas": 2, "iterations": 1, "window": Window(1, 1, 0)}
    covered = predict("small", random_phase=True, **small)
    assert not recwarn
    with pytest.warns(UserWarning, match="cover scenario.channel_memory or scenario.angular_spread_deg"):
        assert predict("small", channel_memory=0.5, angular_spread_deg=5.0, **small) == covered
