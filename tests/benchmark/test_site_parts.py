import re
from dataclasses import replace

import numpy as np
import pytest

import unfolded_gamp as ug
from unfolded_gamp.benchmark import site, site_parts
from unfolded_gamp.learning.base import PARTS


def test_the_table_has_every_part_that_can_be_learned():
    assert {case.part for case in site_parts.CASES} == {*PARTS, "missing symbols", None}


def test_the_grown_district_has_ten_times_the_links():
    district = ug.load_scenario("urban", **site.DISTRICT)
    few, many = (ug.Simulator(each).deployment() for each in (district, replace(district, tiers=site.GROWN_TIERS)))
    assert len(many.links) >= site.GROWTH * len(few.links)


def test_a_model_is_judged_on_frames_that_it_has_not_seen(monkeypatch):
    calls = []

    def detect(recording, detector, **settings):
        calls.append((recording, settings.get("model")))
        return ug.detect(recording, detector, **settings)

    monkeypatch.setattr(site_parts, "detect", detect)
    case = site_parts.Case("output", "", {"impulse_rate": 0.05})
    outcome = site_parts.measure(case, frames=16, seed=0)
    whole = ug.simulate(case.scenario, 32).received
    (learned_from, model), *judged = calls
    assert model == "learn" and learned_from.activity is None
    assert np.array_equal(learned_from.received, whole[:16])
    assert len(judged) == 3 and all(np.array_equal(recording.received, whole[16:]) for recording, _ in judged)
    assert outcome.kept and 3 * outcome.with_part < outcome.without_part


@pytest.mark.parametrize("part", ["noise", "missing symbols"])
def test_the_command_shows_that_taking_a_part_out_costs_errors(part, monkeypatch, capsys):
    monkeypatch.setattr(site_parts, "CASES", [case for case in site_parts.CASES if case.part == part])
    site_parts.main(["--frames", "32", "--deployments", "2"])
    *_, without, with_part, ratio = re.findall(r"\| ([^|]+?) +(?=\|)", capsys.readouterr().out.splitlines()[-1])
    assert int(with_part) < int(without)
    assert ratio.startswith(f"{int(with_part) / int(without):.2f} [")
