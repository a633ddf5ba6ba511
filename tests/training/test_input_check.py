"""A recording is trained on only if its signals bear out its model and its labels."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from timers import chain, heard, timer_recording

import unfolded_gamp as ug


def recorded(seed=0, frames=40, users=40, p_active=0.1, p_stay=0.8, **sizes):
    random = np.random.default_rng(seed)
    return heard(random, chain(random, frames, users, p_active, p_stay), p_stay, **{"antennas": 4, **sizes})


def train(recording, folder, **options):
    trainer = {"max_steps": 1, "logger": False, "limit_val_batches": 0}
    return ug.train(recording, output_dir=folder, trainer=trainer, iterations=1, say=lambda _: None, **options)


def refusal(recording, folder, **options):
    with pytest.raises(ug.InputError) as refused:
        train(recording, folder, **options)
    assert not list(folder.iterdir())
    return str(refused.value)


def padded(labels, late):
    """Shifted in time, with nothing wrapped around."""
    return np.concatenate([np.zeros_like(labels[:late]), labels[:-late]])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda labels: np.roll(labels, 1, 1), "labels are shifted by 1 user: activity[t, n+1] belongs"),
        (lambda labels: np.roll(labels, -7, 1), "labels are shifted by 7 users: activity[t, n-7] belongs"),
        (lambda labels: padded(labels, 1), "are shifted by 1 frame: activity[t+1, n] belongs"),
        (lambda labels: np.roll(labels, -5, 0), "labels are shifted by 5 frames: activity[t-5, n] belongs"),
        (lambda labels: np.roll(labels, (2, -1), (0, 1)), "by 1 user and 2 frames: activity[t+2, n-1] belongs"),
        (lambda labels: np.vstack([labels[:20], labels[17:-3]]), "of frames 20 to 39 are shifted by 3 frames"),
        (lambda labels: ~labels, "labels are inverted"),
        (lambda labels: labels[:, np.random.default_rng(0).permutation(40)], "labels do not belong to its signals"),
        (lambda labels: np.hstack([labels[:, :20], labels[:, :19:-1]]), "labels do not belong to its signals"),
        (lambda _: recorded(seed=1).activity, "labels do not belong to its signals"),
        (lambda labels: np.vstack([labels[:30], recorded(seed=1).activity[30:]]), "of frames 30 to 39 do not belong"),
    ],
)
def test_labels_that_the_signals_contradict_are_refused(tmp_path, spoil, message):
    recording = recorded()
    assert message in refusal(replace(recording, activity=spoil(recording.activity)), tmp_path)


def test_the_command_refuses_them_before_it_trains_a_traffic_model(refused, tmp_path):
    recording = timer_recording(frames=64, users=40)
    ug.save_recording(tmp_path / "in.npz", replace(recording, activity=np.roll(recording.activity, -1, 0)))
    assert "shifted by 1 frame: activity[t-1, n]" in refused("train", "input=in.npz", "trainer.max_steps=1")
    assert not (tmp_path / "outputs").exists()


@pytest.mark.parametrize(
    "hard",
    [
        {"length": 6, "antennas": 1, "p_active": 0.3},
        {"p_stay": 0.99, "length": 10, "antennas": 1},
        {"frames": 8, "users": 12, "p_active": 0.3},
    ],
)
def test_right_labels_of_a_hard_cell_are_trained_on(tmp_path, hard):
    assert train(recorded(**hard), tmp_path).detector.provenance["steps"] == 1


def test_noisy_labels_and_signals_far_below_the_noise_are_trained_on(tmp_path):
    recording, random = recorded(), np.random.default_rng(1)
    chance = random.random(recording.activity.shape)
    noisy = replace(recording, activity=np.where(recording.activity, chance > 0.15, chance < 0.02))
    noise = random.normal(size=(*recording.received.shape, 2)) @ [1, 1j] * np.sqrt(200)
    faint = replace(recording, received=recording.received + noise, noise_variance=401.0)
    for each in (noisy, faint):
        assert train(each, tmp_path).detector.provenance["steps"] == 1


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda own: replace(own, received=1000 * own.received), "dB too large for its gains"),
        (lambda own: replace(own, received=own.received / 1000, noise_variance=None), "dB too small for its gains"),
        (lambda own: replace(own, pilots=own.pilots.conj()), "its pilots do not explain its signals"),
    ],
)
def test_a_fault_that_no_training_mends_is_refused(tmp_path, spoil, message, labelled):
    recording = spoil(recorded(frames=64))
    with pytest.warns(ug.DetectionWarning):
        assert message in refusal(recording if labelled else replace(recording, activity=None), tmp_path)


def test_a_lesser_fault_gets_the_warning_of_detect_and_is_trained_on(tmp_path):
    recording = recorded()
    recording = replace(recording, received=recording.received + 2)
    with warnings.catch_warnings(record=True, action="always", category=ug.DetectionWarning) as caught:
        ug.detect(recording)
        assert train(recording, tmp_path).detector.provenance["steps"] == 1
    of_detect, of_train = (str(each.message) for each in caught if each.category is ug.DetectionWarning)
    assert of_train == of_detect and "DC offset" in of_train
