"""Reading CPU time, bytes and memory off a real federation on the embedded grid."""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from flwr_vertical_gmm.federation.server.outcome import Round

T = TypeVar("T")


class Iteration(NamedTuple):
    """Seconds for one EM iteration. The nodes' CPU is that of all of them together."""

    wall: float
    nodes: float
    strategy: float


class RoundClock:
    """Give it to the strategy as `on_round`.

    The strategy runs on the calling thread and the nodes on others. So the nodes' time is all the
    rest of the process's: making the client, its files, masks, encryption and serialising.
    """

    def __init__(self) -> None:
        self._marks: list[tuple[float, float, float]] = []

    def __call__(self, done: Round) -> None:
        if done.kind == "em":
            own = time.thread_time()
            self._marks.append((time.perf_counter(), time.process_time() - own, own))

    def iteration(self) -> Iteration:
        return Iteration(*np.median(np.diff(self._marks, axis=0), axis=0).tolist())


def fresh_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, mp_context=get_context("spawn"))


def peak_megabytes() -> float:
    """This process's highest resident memory so far, mapped files included. It needs Linux."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024 / 1e6


def timed(clock: Callable[[], float], work: Callable[[], T]) -> float:
    began = clock()
    work()
    return clock() - began
