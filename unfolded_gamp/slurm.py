"""What a process knows of its Slurm job, and how it answers the notice that its time is running out.

That notice is SIGUSR1, as ``sbatch --signal=USR1@120`` sends it to the tasks of ``srun``, or submitit's own signal. The
work stops as it would on SIGTERM, and the job is then requeued. SIGTERM itself requeues nothing, since ``scancel``
sends it too. After a preemption it is Slurm that requeues.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from unfolded_gamp.errors import Interrupted, first_line

# The names of jobs in which a user starts processes by hand.
INTERACTIVE = ("bash", "interactive")
# Slurm gives the numbers from here on to steps that are no srun of the user's, such as salloc's shell.
_SPECIAL_STEPS = 0xFFFFFFF0
# At a preemption, submitit's signal follows SIGTERM.
_SECONDS_AFTER_SIGTERM = 5.0


def job_id() -> str | None:
    """The same after a requeue. Submitit's local executor requeues too."""
    if _is_local_job():
        return f"local-{os.environ['SUBMITIT_LOCAL_JOB_ID']}"
    if "SLURM_ARRAY_JOB_ID" in os.environ and "SLURM_ARRAY_TASK_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ.get("SLURM_JOB_ID")


def _is_local_job() -> bool:
    return os.environ.get("SUBMITIT_EXECUTOR") == "local" and "SUBMITIT_LOCAL_JOB_ID" in os.environ


def was_requeued() -> bool:
    return number("SLURM_RESTART_COUNT", 0) > 0


def may_have_run_before() -> bool:
    """Submitit's local executor does not tell a job whether it was requeued."""
    return was_requeued() or _is_local_job()


def number(variable: str, default: int) -> int:
    """One of Slurm's variables."""
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else default


def count_tasks() -> int:
    """How many copies of this command ``srun`` has started.

    ``SLURM_NTASKS`` does not say: a batch script and the shell of ``salloc`` have it too, and run once.
    """
    if "SLURM_PTY_PORT" in os.environ and os.environ.get("SLURM_JOB_NAME") in INTERACTIVE:
        return 1  # of `srun --pty bash`, only the first task has a user
    step = number("SLURM_STEP_ID", number("SLURM_STEPID", -1))
    if step >= _SPECIAL_STEPS:
        return 1
    return number("SLURM_STEP_NUM_TASKS", number("SLURM_NTASKS", 1) if step >= 0 else 1)


def submitits_signal() -> signal.Signals | None:
    """None outside its jobs."""
    if "SUBMITIT_EXECUTOR" not in os.environ:
        return None
    return getattr(signal, "SIG" + os.environ.get("SUBMITIT_PREEMPT_SIGNAL", "USR2"), None)


def notices() -> list[signal.Signals]:
    """The signals that may announce the end of this job's time."""
    of_slurm = getattr(signal, "SIGUSR1", None) if "SLURM_JOB_ID" in os.environ else None
    return [each for each in (of_slurm, submitits_signal()) if each is not None]


def stopped_by(number: int) -> Interrupted:
    return Interrupted(f"stopped by {signal.Signals(number).name}", number)


@contextmanager
def requeueing(*other_notices: int) -> Iterator[None]:
    """Around work that stops with `Interrupted` once it has saved what it can.

    A notice that the caller handles is left alone. Submitit's handler would requeue at once, so it is run afterwards.
    """
    found = {each: signal.getsignal(each) for each in (*notices(), *other_notices)}
    replaced = {each: handler for each, handler in found.items() if handler == signal.SIG_DFL or _is_submitits(handler)}
    if not replaced or threading.current_thread() is not threading.main_thread():
        yield
        return
    listener = _Listener()
    try:
        for each in replaced:
            signal.signal(each, listener)
        yield
    except Interrupted as stop:
        listener.working = False
        if stop.status == 128 + signal.SIGTERM and any(map(_is_submitits, replaced.values())):
            listener.wait(_SECONDS_AFTER_SIGTERM)
        notice = listener.received or stop.status - 128
        if notice in replaced:
            stop.status = 128 + notice
            _requeue(stop, replaced[notice])
        raise
    finally:
        for each, handler in replaced.items():
            signal.signal(each, handler)


def _is_submitits(handler: Any) -> bool:
    return getattr(handler, "__name__", "") == "checkpoint_and_try_requeue"


class _Listener:
    """The handler of a notice.

    Attributes:
        received: the first notice, or 0.
        working: there is still something to stop.
    """

    def __init__(self) -> None:
        self.received, self.working = 0, True
        self._process, self._on_sigterm = os.getpid(), signal.getsignal(signal.SIGTERM)

    def __call__(self, number: int, frame: Any) -> None:
        # Slurm signals every process of a job. Forked workers and ranks are stopped by their parent.
        if self.received or os.getpid() != self._process:
            return
        self.received = number
        if not self.working:
            return
        on_sigterm = signal.getsignal(signal.SIGTERM)
        if on_sigterm is self._on_sigterm or not callable(on_sigterm):
            raise stopped_by(number)
        on_sigterm(number, frame)  # the work has its own way to stop, such as after a training step

    def wait(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while not self.received and time.monotonic() < end:
            time.sleep(0.05)


def _requeue(stop: Interrupted, handler: Any) -> None:
    """Adds the outcome to the message of ``stop``. Submitit ends the process if it has requeued the job."""
    # The rest says how to go on by hand.
    what_is_kept = str(stop).partition(". ")[0]
    if _is_submitits(handler):
        try:
            handler(stop.status - 128, None)
        except SystemExit:
            print(f"Job {job_id()} was requeued: {what_is_kept}", file=sys.stderr)
            raise
        except (RuntimeError, OSError, subprocess.SubprocessError) as refusal:
            stop.args = (f"{first_line(refusal).rstrip('.')}; {stop}",)
    elif failure := _ask_slurm_to_requeue():
        stop.args = (f"job {job_id()} could not be requeued ({failure}); {stop}",)
    else:
        stop.args = (f"{what_is_kept}. Job {job_id()} was requeued, and will go on by itself",)


def _ask_slurm_to_requeue() -> str | None:
    """Returns why it could not."""
    # Slurm answers with SIGTERM, perhaps before scontrol has ended.
    on_sigterm = signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        answer = subprocess.run(["scontrol", "requeue", str(job_id())], capture_output=True, text=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired) as error:
        return first_line(error)
    finally:
        signal.signal(signal.SIGTERM, on_sigterm)
    return (answer.stderr.strip() or f"scontrol ended with status {answer.returncode}") if answer.returncode else None
