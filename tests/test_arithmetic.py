import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import unfolded_gamp as ug
from unfolded_gamp.hardware import standard_arithmetic
from unfolded_gamp.layout.precision import Bfloat16Matrices

pytestmark = pytest.mark.quick


def settings():
    with warnings.catch_warnings(action="ignore"):
        try:
            common = torch.get_float32_matmul_precision()
        except RuntimeError:
            common = None
    return common, getattr(torch.backends.cuda.matmul, "fp32_precision", None), torch.get_default_dtype()


@pytest.fixture(autouse=True)
def defaults_afterwards():
    yield
    torch.set_default_dtype(torch.float32)
    torch.set_float32_matmul_precision("highest")
    torch.backends.cuda.matmul.allow_bf16_reduced_precision_reduction = True


@pytest.mark.parametrize(
    "change",
    [
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
        lambda: torch.__version__ < "2.9" or setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
        lambda: torch.set_default_dtype(torch.float64),
    ],
)
def test_the_callers_settings_come_back(change):
    change()
    theirs = settings()
    with torch.autocast("cpu"), standard_arithmetic():
        assert settings()[0] == "highest" and not torch.backends.cuda.matmul.allow_tf32
        assert (torch.ones(2, 2) @ torch.ones(2, 2)).dtype == torch.float32
    assert settings() == theirs


def test_standard_settings_are_not_touched(monkeypatch):
    with monkeypatch.context() as patch:
        for name in ("set_default_dtype", "set_float32_matmul_precision"):
            patch.setattr(torch, name, lambda _: pytest.fail("a setting was written"))
        with standard_arithmetic():
            pass


@pytest.mark.filterwarnings("ignore")
def test_two_threads_that_detect_at_once_keep_each_others_settings(recording):
    """The first to start is the first to finish, while the second is still detecting."""
    first_runs, second_runs, first_done, seen = threading.Event(), threading.Event(), threading.Event(), set()

    class Waiting(ug.AnalyticDetector):
        def __init__(self, announce, wait_for):
            super().__init__(2)
            self.announce, self.wait_for = announce, wait_for

        def forward(self, *arguments, **options):
            self.announce.set()
            assert self.wait_for.wait(60)
            seen.add((torch.get_float32_matmul_precision(), torch.get_default_dtype()))
            return super().forward(*arguments, **options)

    torch.set_default_dtype(torch.float64)
    torch.set_float32_matmul_precision("medium")
    theirs = settings()
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(ug.detect, recording, Waiting(first_runs, second_runs), workers=1)
        assert first_runs.wait(60)
        second = pool.submit(ug.detect, recording, Waiting(second_runs, first_done), workers=1)
        first.result()
        first_done.set()
        second.result()
    assert seen == {("highest", torch.float32)} and settings() == theirs


@pytest.mark.slow
@pytest.mark.parametrize("allowed", [True, False])
def test_bfloat16_products_on_cuda_are_summed_in_float32(cuda, recording, monkeypatch, allowed):
    cublas, times, seen = torch.backends.cuda.matmul, Bfloat16Matrices.times, set()

    def watched(*arguments, **options):
        seen.add(cublas.allow_bf16_reduced_precision_reduction)
        return times(*arguments, **options)

    monkeypatch.setattr(Bfloat16Matrices, "times", watched)
    cublas.allow_bf16_reduced_precision_reduction = allowed
    with warnings.catch_warnings(action="ignore"):
        ug.detect(recording, "robust", precision="bfloat16", cavity=False, iterations=3)
    assert seen == {False} and cublas.allow_bf16_reduced_precision_reduction == allowed
