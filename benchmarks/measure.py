"""Time and peak memory."""

import multiprocessing
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from typing import Any

import psutil


class Meter:
    """Wall time, and the peak resident memory of this process and its workers together."""

    seconds = 0.0
    gigabytes = 0.0

    def __enter__(self) -> "Meter":
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()
        self._start = time.perf_counter()
        return self

    def __exit__(self, *_: object) -> None:
        self.seconds = time.perf_counter() - self._start
        self._stop.set()
        self._thread.join()

    def _watch(self) -> None:
        while not self._stop.wait(0.1):
            self._sample()
        self._sample()

    def _sample(self) -> None:
        own = psutil.Process()
        with suppress(psutil.Error):
            total = sum(p.memory_info().rss for p in [own, *own.children(recursive=True)])
            self.gigabytes = max(self.gigabytes, total / 1e9)


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
