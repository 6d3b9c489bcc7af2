"""Run a tree's edges: here, in local processes, or on the user's executor."""

import signal
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from pyrocopula.errors import EdgeFitError
from pyrocopula.fitting.checkpoint import Checkpoint
from pyrocopula.fitting.edge import EdgeJob, fit_edge_to_state
from pyrocopula.inputs import check_count

# Local processes take seconds to start, so by default they wait for about this much work.
_SECONDS_WORTH_A_POOL = 10.0
_MAX_DEFAULT_WORKERS = 8
# Should the parent be killed, its workers exit once they have been idle this long.
_IDLE_SECONDS = 120
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

Result = dict[str, Any]


class Scheduler(ExitStack):
    """Fits edges, and keeps each as it finishes. Leaving it stops any processes that it started."""

    def __init__(self, workers: int | None, executor: Any, checkpoint: Checkpoint) -> None:
        super().__init__()
        if hasattr(executor, "get_executor"):  # a Dask client, whose own futures are not standard
            executor = executor.get_executor(pure=False)
        if executor is not None and not isinstance(executor, Executor):
            raise ValueError(
                f"executor must be a concurrent.futures.Executor or a Dask Client: {executor!r}."
            )
        if executor is not None and workers is not None:
            raise ValueError(
                "Pass workers= or executor=, not both: an executor has its own workers."
            )
        self._workers = None if workers is None else check_count("workers", workers)
        self._executor: Executor | None = executor
        self._checkpoint, self._seconds, self._owns_executor = checkpoint, 0.0, False

    def run(self, jobs: Iterable[tuple[str, EdgeJob]], on_done: Callable[[], None]) -> list[Result]:
        """The results of jobs, each given with a label for messages, in order.

        `on_done` is called for each. If some edges fail, the others still finish and are kept.
        """
        labels: list[str] = []
        results: dict[int, Result] = {}
        waiting: dict[int, tuple[EdgeJob, Path | None]] = {}
        for k, (label, job) in enumerate(jobs):
            labels.append(label)
            path = self._checkpoint.path(job)
            if (kept := self._checkpoint.read(path)) is None:
                waiting[k] = job, path
            else:
                results[k] = kept
                on_done()

        def keep(k: int, result: Result) -> None:
            self._checkpoint.write(waiting[k][1], result)
            results[k] = result
            on_done()

        failures = dict(self._fit({k: job for k, (job, _) in waiting.items()}, keep))
        if failures:
            first, *others = sorted(failures)
            also = f" So did {len(others)} more: {'; '.join(labels[k] for k in others[:5])}."
            raise EdgeFitError(
                f"The edge {labels[first]} failed ({type(failures[first]).__name__}: "
                f"{str(failures[first]).strip()}).{also if others else ''} With a checkpoint, "
                "the finished edges are kept and a rerun continues from them."
            ) from failures[first]
        return [results[k] for k in range(len(labels))]

    def _fit(
        self, jobs: dict[int, EdgeJob], keep: Callable[[int, Result], None]
    ) -> Iterator[tuple[int, BaseException]]:
        """Pass each result to `keep`, and yield the failures."""
        executor = self._choose_executor(jobs)
        if executor is None:
            for k, job in jobs.items():
                try:
                    result = fit_edge_to_state(job)
                except Exception as error:
                    yield k, error
                else:
                    keep(k, result)
            return
        pending: dict[Future, int] = {}
        try:
            for k, job in jobs.items():
                try:
                    pending[executor.submit(fit_edge_to_state, job)] = k
                except Exception as error:  # a pool whose worker has died
                    yield k, error
            while pending:
                for future in wait(pending, return_when=FIRST_COMPLETED).done:
                    failure = CancelledError() if future.cancelled() else future.exception()
                    if failure is None:
                        keep(pending[future], future.result())
                    else:
                        yield pending[future], failure
                    del pending[future]
        finally:
            # After Ctrl-C: keep what has finished, and withdraw the rest.
            for future, k in pending.items():
                if future.done() and not future.cancelled() and future.exception() is None:
                    keep(k, future.result())
                elif not self._owns_executor:
                    future.cancel()

    def _choose_executor(self, jobs: dict[int, EdgeJob]) -> Executor | None:
        """The executor for these jobs, or None to fit them in this process."""
        if self._executor is not None or not jobs or self._workers == 1:
            return self._executor
        import loky

        self._seconds += sum(0.1 + 2e-5 * len(job.u) for job in jobs.values())
        workers = self._workers or min(loky.cpu_count(), _MAX_DEFAULT_WORKERS)
        worthwhile = workers > 1 and len(jobs) > 1 and self._seconds > _SECONDS_WORTH_A_POOL
        if self._workers is not None or worthwhile:
            pool = loky.ProcessPoolExecutor(
                workers, timeout=_IDLE_SECONDS, initializer=_ignore_interrupts, env=_ONE_THREAD
            )
            self.callback(pool.shutdown, kill_workers=True)
            self._executor, self._owns_executor = pool, True
        return self._executor


def _ignore_interrupts() -> None:
    """Ctrl-C reaches every process of the group. The parent alone handles it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
