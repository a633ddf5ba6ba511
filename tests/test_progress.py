import sys
import time
from types import ModuleType

from unfolded_gamp import progress


def wait_for(words, capsys):
    printed, deadline = "", time.time() + 20
    while words not in printed and time.time() < deadline:
        time.sleep(0.01)
        printed += capsys.readouterr().err
    return printed


def test_a_step_that_takes_long_shows_the_time_pass(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_FIRST_LINE_SECONDS", 0.05)
    monkeypatch.setattr(progress, "_BEAT_SECONDS", 0.01, raising=False)
    with progress.progress_bar(20, "frame", "detect"):
        assert wait_for("\n", capsys).startswith("detect: 0/20 frames after 00:0")
    with progress.elapsed_time("learn"):
        assert wait_for("\n", capsys).startswith("learn: at work for 00:0")


def test_a_script_that_has_imported_a_notebooks_kernel_draws_no_bar(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", ModuleType("ipykernel"))
    with progress.progress_bar(2, "frame") as bar:
        bar.update()
    assert not capsys.readouterr().err
