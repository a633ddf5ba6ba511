"""Slurm's commands, as far as submitit and our jobs use them. The jobs run on this machine, one after another.

The variables are those of Slurm's manual: a batch script has the allocation's, and only the tasks of ``srun`` have a
step's. No clock runs. A job's time is up when it writes a certain file, so that it stops at the same place every time.
"""

import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest.mock import patch

JOB = "4711"
# Python loads it in every process of a job. Slurm signals them all, and so also forked workers.
_TIME_LIMIT = """
import os, re, signal, sys

def watch(event, arguments):
    if event == "os.rename" and re.search(os.environ["MOCK_TIME_IS_UP_AT"], str(arguments[1])):
        try:
            os.close(os.open(os.path.join(os.environ["MOCK_SLURM"], "time is up"), os.O_CREAT | os.O_EXCL))
        except FileExistsError:
            return
        os.killpg(0, getattr(signal, "SIG" + os.environ["MOCK_SIGNAL"]))

if "MOCK_TIME_IS_UP_AT" in os.environ and "SLURM_STEP_ID" in os.environ:
    sys.addaudithook(watch)
"""


def batch_variables(tasks=1, **others):
    """Those of a batch script of ``sbatch -n tasks``."""
    variables = {"JOB_ID": JOB, "JOB_NAME": "job.sh", "NTASKS": tasks, "NNODES": 1, "JOB_NUM_NODES": 1}
    variables |= {"NODELIST": "127.0.0.1", "PROCID": 0, "LOCALID": 0, "NODEID": 0, **others}
    return {f"SLURM_{name}": str(value) for name, value in variables.items()}


def task_variables(tasks, task=0, nodes=1, **others):
    """Those of one task of ``srun -n tasks -N nodes``."""
    node, local = divmod(task, tasks // nodes)
    step = {"STEP_ID": 0, "STEP_NUM_TASKS": tasks, "STEP_NUM_NODES": nodes, "NNODES": nodes, "JOB_NUM_NODES": nodes}
    return batch_variables(tasks, **step | {"PROCID": task, "LOCALID": local, "NODEID": node} | others)


class Cluster:
    """What a test sees of it."""

    def __init__(self, folder):
        self.folder = folder

    def calls(self, command):
        """The arguments of each."""
        lines = (self.folder / "calls").read_text().splitlines()
        return [arguments for name, *arguments in map(json.loads, lines) if name == command]

    def options(self):
        """The #SBATCH lines of the last job."""
        return json.loads((self.folder / "options").read_text())

    def end_time_at(self, pattern):
        """For the first job that writes a file whose path matches."""
        os.environ["MOCK_TIME_IS_UP_AT"] = pattern


@contextmanager
def mock_slurm(folder, package):
    """Its commands are on the PATH within. Jobs import from the folder ``package``."""
    folder.mkdir()
    for command in _COMMANDS:
        line = shlex.join([sys.executable, "-IS", __file__, command])
        (folder / command).write_text(f'#!/bin/sh\nexec {line} "$@"\n')
        (folder / command).chmod(0o755)
    (folder / "calls").touch()
    (folder / "sitecustomize.py").write_text(_TIME_LIMIT)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    variables = {"MOCK_SLURM": str(folder), "MASTER_PORT": port, "OMP_NUM_THREADS": "1"}
    variables |= {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": f"{folder}{os.pathsep}{package}"}
    try:
        with patch.dict(os.environ, variables):
            yield Cluster(folder)
    finally:
        for running in folder.glob("*.pid"):
            with suppress(ProcessLookupError, FileNotFoundError):
                os.killpg(int(running.read_text()), signal.SIGKILL)


def _file(name):
    return Path(os.environ["MOCK_SLURM"], name)


@contextmanager
def _as_a_group(name):
    """So that a test that fails can end this process and its children."""
    with suppress(PermissionError):
        os.setsid()
    _file(f"{name}.pid").write_text(str(os.getpid()))
    yield
    _file(f"{name}.pid").unlink()


def _sbatch(*arguments):
    script = arguments[-1]
    options = dict(re.findall(r"^#SBATCH --([\w-]+)=(.*)", Path(script).read_text(), re.MULTILINE))
    options = {name: shlex.split(value)[0] for name, value in options.items()}
    _file("options").write_text(json.dumps(options))
    _file("script").write_text(Path(script).read_text())
    print(f"Submitted batch job {JOB}", flush=True)
    if "--wait" not in arguments:
        if os.fork():
            return 0
        for stream in (0, 1, 2):
            os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    array = re.match(r"0-(\d+)", options.get("array", ""))
    with _as_a_group("sbatch"):
        return max(_run_job(options, index) for index in (range(int(array[1]) + 1) if array else [None]))


def _run_job(options, index):
    """Again for as long as it is requeued."""
    name, nodes = JOB if index is None else f"{JOB}_{index}", int(options.get("nodes", 1))
    tasks = int(options.get("ntasks", nodes * int(options.get("ntasks-per-node", 1))))
    variables = batch_variables(tasks, NNODES=nodes, JOB_NUM_NODES=nodes)
    variables["MOCK_SIGNAL"] = options.get("signal", "TERM").partition("@")[0]
    if "ntasks-per-node" in options:
        variables["SLURM_NTASKS_PER_NODE"] = options["ntasks-per-node"]
    if index is not None:
        variables |= {"SLURM_ARRAY_JOB_ID": JOB, "SLURM_ARRAY_TASK_ID": str(index)}
        variables["SLURM_JOB_ID"] = str(int(JOB) + index + 1)
    for restarts in range(3):
        restarted = {"SLURM_RESTART_COUNT": str(restarts)} if restarts else {}
        status = subprocess.run(["bash", _file("script")], env=os.environ | variables | restarted).returncode
        if not _file(f"requeue {name}").exists():
            break
        _file(f"requeue {name}").unlink()
    _file(f"ended {name}").write_text("FAILED" if status else "COMPLETED")
    return status


def _srun(*arguments):
    words, paths = [word for word in arguments if word != "--unbuffered"], {}
    while words[0] in ("--output", "--error"):
        paths[words[0]], words = words[1], words[2:]
    tasks, nodes = int(os.environ["SLURM_NTASKS"]), int(os.environ["SLURM_NNODES"])
    job = os.environ["SLURM_JOB_ID"]

    def log(option, task):
        if option not in paths:
            return None
        fields = {"j": job, "t": str(task), "A": JOB, "a": os.environ.get("SLURM_ARRAY_TASK_ID")}
        path = Path(re.sub("%([jtAa])", lambda match: fields[match[1]], paths[option]))
        path.parent.mkdir(parents=True, exist_ok=True)
        return path.open("a")

    for number in (signal.SIGUSR1, signal.SIGUSR2, signal.SIGTERM):
        signal.signal(number, lambda *_: None)
    with _as_a_group("srun"):
        processes = []
        for task in range(tasks):
            variables = os.environ | task_variables(tasks, task, nodes, JOB_ID=job)
            logs = {"stdout": log("--output", task), "stderr": log("--error", task)}
            processes.append(subprocess.Popen(words, env=variables, **logs))
        return max(process.wait() % 256 for process in processes)


def _scontrol(action, job):
    assert action == "requeue"
    if _file("no requeue").exists():
        print("Requested operation is presently disabled", file=sys.stderr)
        return 1
    _file(f"requeue {job}").touch()
    return 0


def _sacct(*_):
    print("JobID|State|NodeList")
    for ended in _file("").glob("ended *"):
        print(f"{ended.name.split()[1]}|{ended.read_text()}|127.0.0.1")
    return 0


_COMMANDS = {"sbatch": _sbatch, "srun": _srun, "scontrol": _scontrol, "sacct": _sacct}

if __name__ == "__main__":
    with _file("calls").open("a") as calls:
        print(json.dumps(sys.argv[1:]), file=calls)
    sys.exit(_COMMANDS[sys.argv[1]](*sys.argv[2:]))
