"""SIGTERM and Ctrl-C are noted when they arrive, and acted on between steps, where the state is whole."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path


class Interrupted(BaseException):
    """A signal stopped the work. Not a KeyboardInterrupt, which Lightning would turn into exit code 1."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.name = signal.Signals(number).name
        self.exit_code = 128 + number


@dataclass
class _Watch:
    received: int | None = None
    at_once: bool = False
    # Through this file a sweep's driver stops jobs in other processes, and on other machines.
    stop_file: Path | None = None

    def handle(self, number: int, frame: object) -> None:
        second_ctrl_c = self.received == number == signal.SIGINT
        self.received = number
        if self.stop_file is not None:
            with suppress(OSError):
                self.stop_file.touch()
        if self.at_once or second_ctrl_c:
            raise Interrupted(number)


_watches: list[_Watch] = []


@contextmanager
def watching() -> Iterator[None]:
    """Hold signals back until `check`, or the end of the block. Inner blocks share the outer one's watch."""
    if _watches:
        yield
        return
    watch = _Watch()
    # SLURM sends SIGTERM before it requeues a job, so submitit ignores it on purpose.
    numbers = [signal.SIGINT] if "SUBMITIT_EXECUTOR" in os.environ else [signal.SIGINT, signal.SIGTERM]
    in_main_thread = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, watch.handle) for number in numbers if in_main_thread}
    _watches.append(watch)
    try:
        yield
        if watch.received is not None:
            raise Interrupted(watch.received)
    finally:
        _watches.clear()
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def pending() -> int | None:
    """The signal that asks us to stop, if any."""
    watch = _watches[0]
    if watch.received is None and watch.stop_file is not None and watch.stop_file.exists():
        return signal.SIGTERM
    return watch.received


def check() -> None:
    if (number := pending()) is not None:
        raise Interrupted(number)


def use_stop_file(path: Path) -> None:
    _watches[0].stop_file = path


@contextmanager
def at_once() -> Iterator[None]:
    """For long work that changes no state: a signal ends it immediately."""
    _watches[0].at_once = True
    try:
        check()
        yield
    finally:
        _watches[0].at_once = False
