"""Shared by the tests of the command line."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[1]
TINY = ["dt=0.5", "N=32", "steps=4"]
SMFG = [sys.executable, "-c", "import sys; from stackelberg_mfg.runs.cli import main; sys.exit(main())"]

OWN_GAME = """
from pathlib import Path

from stackelberg_mfg import Game

Path(__file__).with_name("was-imported").touch()


class Herding(Game):
    pull: float = 0.5
    aim: float = 0.3

    def drift(self, t, x, alpha, mu, lam):
        return alpha + self.pull * (mu.mean - x)

    def running_cost(self, t, x, alpha, mu, lam):
        if self.aim < 0:
            raise KeyError("a slip in the game")
        return (alpha**2 / 2 + (x - lam) ** 2 / 2).sum(-1)

    def minimiser(self, t, x, p, mu, lam):
        return -p

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return ((x - self.aim) ** 2 + lam**2).sum(-1)
"""


def summary_of(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def result_of(folder):
    """Everything that a run computed, but for its time."""
    tables = {name: Path(folder, name).read_text() for name in ("curves.csv", "metrics.csv")}
    return {**summary_of(folder), "train_seconds": None, **tables}


def contents(folder):
    return {
        path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file() and path.name[0] != "."
    }


@contextmanager
def started(*arguments, cwd):
    """`smfg` in a process group of its own, which does not outlive the block."""
    pipe = subprocess.PIPE
    command = [*SMFG, *map(str, arguments)]
    with subprocess.Popen(
        command, cwd=cwd, stdout=pipe, stderr=pipe, text=True, start_new_session=True
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, 9)


def wait_until(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)
