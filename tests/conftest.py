import gc
import logging
import math
import os
import signal
import subprocess
import sys
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from random import seed as seed_python
from unittest.mock import patch

import numpy as np
import pytest
import torch
from emulated_cuda import emulated_cuda

import unfolded_gamp
from unfolded_gamp import Network, Recording, Simulator, load_scenario, save_recording, simulate
from unfolded_gamp.cli.main import main
from unfolded_gamp.detectors.base import Detection

ROOT = Path(__file__).resolve().parent.parent
TINY = {"users_per_cell": 30, "pilot_length": 16}
TINY_OVERRIDES = ["scenario=small", *(f"scenario.{key}={value}" for key, value in TINY.items())]
CUDA_REPORT = pytest.StashKey[Path]()
needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="workers are threads here")


def pytest_addoption(parser):
    group = parser.getgroup("tests/cuda")
    group.addoption("--emulate-cuda", action="store_true", help="run it without a GPU, under the emulation")
    group.addoption("--cuda-report", type=Path, default=ROOT / "outputs/cuda/report.md", help="where its report goes")


def pytest_configure(config):
    """Only tests/cuda sees a GPU. In all other tests, and what they start, ``device=auto`` is the CPU."""
    # A GPU is often had inside a Slurm job, which the tests' trainings would take for their own.
    for name in [name for name in os.environ if name.startswith(("SLURM_", "SUBMITIT_"))]:
        del os.environ[name]
    named = [(config.invocation_params.dir / each.partition("::")[0]).resolve() for each in config.args]
    for_gpu = [path.is_relative_to(ROOT / "tests/cuda") for path in named]
    if any(for_gpu) and not all(for_gpu):
        pytest.exit("run tests/cuda alone, since the other tests hide the GPU", returncode=pytest.ExitCode.USAGE_ERROR)
    if not any(for_gpu) or config.getoption("emulate_cuda"):
        os.environ["CUDA_VISIBLE_DEVICES"] = "-1"
    elif not torch.cuda.is_available():
        pytest.exit(f"tests/cuda needs a GPU, and torch {torch.__version__} finds none", returncode=1)


def pytest_collection_finish():
    """The garbage collector would spend a tenth of the run on looking through the libraries' objects."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_terminal_summary(terminalreporter, config):
    if CUDA_REPORT in config.stash:
        terminalreporter.write_line(f"The report is in {config.stash[CUDA_REPORT]}")


def shared_file(name):
    """Only for what a test cannot build: real data, and what other programs computed or wrote."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the reference file ../shared/{name} is not part of the project")
    return path


def tiny_case(windows=2, frames=4, dtype=torch.float64, **changes):
    simulator = Simulator(load_scenario("small", **{**TINY, **changes}))
    deployment = simulator.deployment()
    return (deployment, Network.build(deployment, dtype), simulator.trials(deployment, "test", range(windows), frames))


def moderate_recording(seed, users=40, aps=3, length=24, antennas=2, frames=4):
    """Low enough in SNR that probabilities do not round to 0 or 1."""
    random = np.random.default_rng(seed)

    def gaussian(*shape):
        return (random.normal(size=shape) + 1j * random.normal(size=shape)) / math.sqrt(2)

    pilots = gaussian(length, users) * random.uniform(0.7, 1.4, users) / math.sqrt(length)
    gains, noise = random.uniform(0.2, 1, (users, aps)), random.uniform(0.3, 0.6, aps)
    x = gaussian(frames, users, aps, antennas) * np.sqrt(gains)[..., None] * (random.random((users, 1, 1)) < 0.2)
    received = (
        np.einsum("ln,tnum->tulm", pilots, x) + gaussian(frames, aps, length, antennas) * np.sqrt(noise)[:, None, None]
    )
    statistics = random.uniform(0.1, 0.3, users), random.uniform(0.5, 0.95, users)
    return Recording(pilots, received, gains, noise, *statistics, coverage=random.random((users, aps)) < 0.7)


def covered_recording(seed, **sizes):
    """A `moderate_recording` in which the first AP also covers the users that had none."""
    recording = moderate_recording(seed, **sizes)
    recording.coverage[~recording.coverage.any(1), 0] = True
    return recording


def for_pilots(detector, pilots):
    """A detector that is tied to its pilots gets these, and stays untrained."""
    return detector.tie(torch.as_tensor(pilots, device="cpu")) if hasattr(detector, "tie") else detector


def decide(receiver, network, received):
    return Detection.in_sequence(list(receiver.decide(network, received.unbind(1), received.shape[1])))


def relative_error(found, expected):
    found, expected = np.asarray(found), np.asarray(expected)
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.fixture(autouse=True)
def own_environment(tmp_path_factory):
    """With an empty cache. Lightning sets variables for the ranks that it starts."""
    with patch.dict(os.environ, UNFOLDED_GAMP_CACHE=str(tmp_path_factory.mktemp("cache"))):
        yield


@pytest.fixture(autouse=True)
def seeded_generators():
    torch.default_generator.manual_seed(0)
    np.random.seed(0)  # noqa: NPY002
    seed_python(0)


@pytest.fixture(autouse=True)
def own_imports(tmp_path_factory):
    """A command adds its folders to `sys.path`, and a module from there would hide a later test's of the same name."""
    path, known = list(sys.path), set(sys.modules)
    yield
    sys.path[:] = path
    for name in sys.modules.keys() - known:
        file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
        if file and Path(file).is_relative_to(tmp_path_factory.getbasetemp()):
            del sys.modules[name]


@pytest.fixture(autouse=True)
def own_logging():
    """Hydra's main leaves the root logger talkative, and writing to a stream that pytest closes after the test."""
    handlers, level = list(logging.root.handlers), logging.root.level
    yield
    for handler in set(logging.root.handlers) - set(handlers):
        handler.close()
    logging.root.handlers[:] = handlers
    logging.root.setLevel(level)


@pytest.fixture
def cuda():
    """One emulated GPU, which ``device=auto`` takes."""
    with emulated_cuda() as machine:
        yield machine


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        capsys.readouterr()
        main([str(argument) for argument in arguments])
        return capsys.readouterr()

    return command


@pytest.fixture
def figures(monkeypatch):
    """The overviews of the last report, which are not saved."""
    kept = {}
    monkeypatch.setattr("unfolded_gamp.reports.report._save", lambda drawn, *_: kept.update(drawn))
    return kept


@pytest.fixture
def brief_tuning():
    """Constants are chosen on few validation draws. A tiny network would otherwise get thousands."""
    with patch.multiple("unfolded_gamp.evaluation.tuning", _ACTIVES_TO_COMPARE=50, _DEPLOYMENTS=2):
        yield


@pytest.fixture
def no_paper_figures(monkeypatch):
    """They take most of a report's time, and tests/reports looks at them."""
    monkeypatch.setattr("unfolded_gamp.reports.report.save_column_figure", lambda *_: None)


@pytest.fixture
def refused(run, capsys):
    """Run a command that must fail, and return its one line."""

    def command(*arguments):
        with pytest.raises(SystemExit) as stop:
            run(*arguments)
        assert stop.value.code == 2
        (line,) = capsys.readouterr().err.splitlines()
        assert line.startswith("error: ")
        return line

    return command


@pytest.fixture
def run_script(tmp_path):
    """Run Python in a session of its own, with several torch threads whatever the tests have. A hang fails."""

    def script(text, *, status=0, threads="4"):
        (tmp_path / "script.py").write_text(text)
        environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
        environment.pop("PYTHONUNBUFFERED", None)
        # Threads that wait by spinning would take the cores from the other tests.
        environment |= {"OMP_WAIT_POLICY": "passive", "PYTHONPATH": str(Path(unfolded_gamp.__file__).parent.parent)}
        if threads:
            environment["OMP_NUM_THREADS"] = threads
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = [sys.executable, "script.py"]
        with subprocess.Popen(command, cwd=tmp_path, env=environment, start_new_session=True, **pipes) as process:
            try:
                out, err = process.communicate(timeout=150)
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
        assert process.returncode == status, err
        return out, err

    return script


@pytest.fixture(scope="session")
def original_recording():
    return simulate("small", frames=7, antennas=2, device="cpu", **TINY)


@pytest.fixture
def recording(original_recording):
    """A copy, which the test may change."""
    return deepcopy(original_recording)


@pytest.fixture
def recording_file(recording, tmp_path):
    save_recording(tmp_path / "in.npz", recording)
    return tmp_path / "in.npz"
