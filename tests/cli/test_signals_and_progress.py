"""What a long or interrupted command shows."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from unfolded_gamp import InputError, atomic, progress
from unfolded_gamp.io.detections import DetectionWriter

# Sends Ctrl-C at the moment when torch is first asked for.
EARLY_INTERRUPT = """
import signal, sys
from unfolded_gamp.cli.main import main

class Interrupter:
    def find_spec(self, name, *_):
        if name == "torch":
            signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupter())
main(["detect"])
"""


def test_ctrl_c_during_start_up_gives_one_line():
    done = subprocess.run([sys.executable, "-c", EARLY_INTERRUPT], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (130, "error: interrupted\n")


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot catch SIGTERM")
def test_sigterm_gives_one_line_and_keeps_the_old_output(run, recording_file, monkeypatch, capsys):
    Path("o.npz").write_text("precious")
    monkeypatch.setattr(DetectionWriter, "add", lambda *_: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit, match="143"):
        run("detect", "input=in.npz", "output=o.npz", "detector=vamp", "workers=2", "batch_size=1")
    assert capsys.readouterr().err == "error: stopped by SIGTERM\n" and Path("o.npz").read_text() == "precious"
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_log_gets_whole_lines_and_only_from_a_long_job(run, recording_file, monkeypatch):
    command = ["detect", "input=in.npz", "output=o.npz", "detector=vamp"]
    monkeypatch.setattr(progress, "_FIRST_LINE_SECONDS", 1e6)
    assert "frames after" not in run(*command).err
    monkeypatch.setattr(progress, "_FIRST_LINE_SECONDS", 1e-9)
    monkeypatch.setattr(progress, "_LINE_SECONDS", 1e6)
    log = run(*command).err
    assert log.startswith("detect: ") and log.count("/7 frames after") == 1 and "\r" not in log


def test_the_help_lists_the_studies(run):
    assert "pilot_length, stability" in run("evaluate", "--help").out


def test_detect_imports_only_what_it_uses(recording_file):
    script = "import sys; from unfolded_gamp.cli.main import main; main(sys.argv[1:]); print(*sys.modules)"
    command = [sys.executable, "-c", script, "detect", "input=in.npz", "output=o.npz", "detector=unfolded"]
    loaded = subprocess.run(command, cwd=recording_file.parent, capture_output=True, text=True, check=True).stdout
    unused = {"torch._dynamo", "matplotlib", "h5py", "pyproj", "lightning", "tensorboard", "scipy.stats", "scipy.io"}
    assert not unused & set(loaded.split())


def test_a_folder_that_denies_writing_is_tried_once(tmp_path, monkeypatch):
    """On Windows, tempfile takes this error for a name clash where os.access calls the folder writable."""
    attempts = []

    def denied(path, *_, **__):
        attempts.append(path)
        raise PermissionError(13, "Permission denied")

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", denied)
        patch.setattr("tempfile._os", type("Windows", (), {**vars(os), "name": "nt"}))
        patch.setattr("tempfile._O_TMPFILE_WORKS", False, raising=False)
        patch.setattr("tempfile.TMP_MAX", 50)
        with pytest.raises(InputError, match="Permission denied"):
            atomic.prepare_folder(tmp_path)
    assert len(attempts) == 1
