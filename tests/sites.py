"""The model that a perfect learner would find in a simulated recording."""

import numpy as np

from unfolded_gamp.io.scenarios import as_simulator
from unfolded_gamp.learning.site.result import SiteModel
from unfolded_gamp.learning.survey.result import sketch_pilots


def true_site(scenario, seed=0, **changes):
    """Of the network of ``ug.simulate(scenario, seed=seed, **changes)``."""
    simulator = as_simulator(scenario, seed, "cpu", **changes)
    stated = simulator.deployment("recording")
    true = simulator.told_the_drift(simulator.told_the_truth(stated))

    def array(values):
        return None if values is None else values.numpy()

    return SiteModel(
        sizes=(true.n_users, true.n_aps, true.pilot_length, true.antennas),
        pilot_sketch=sketch_pilots(true.pilots.numpy()),
        links=true.links.pairs.numpy(),
        stated_gains=stated.links.gains.numpy(),
        gain_scale_db=0.0,
        gains=true.links.gains.numpy(),
        covariances=array(true.links.covariances),
        steady=array(true.links.steady),
        sightings=np.full(len(true.links), 20.0),
        noise_variance=true.noise_variance.numpy(),
        p_active=true.chain.p_active.expand(true.n_users).numpy(),
        p_stay=true.chain.p_stay.expand(true.n_users).numpy(),
        pilot_correlation=array(true.pilot_correlation),
    )
