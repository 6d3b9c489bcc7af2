"""Run a fit's jobs: here, in local processes, or on the user's executor."""

import multiprocessing
import signal
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol

from tqdm import tqdm

from pyrocopula.checks import State
from pyrocopula.errors import EdgeFitError
from pyrocopula.memory import batch_size
from pyrocopula.scheduling.checkpoint import Checkpoint
from pyrocopula.selection.options import FitOptions

# Local processes take seconds to start. By default they are started once there has been about so
# much work, and until they are ready they are given only work that outlasts their start.
_SECONDS_WORTH_A_POOL, _SECONDS_WORTH_A_WAIT = 2.0, 8.0
_MAX_DEFAULT_WORKERS = 8
_HELD_A_ROW = 16  # values that a job keeps of each row while its batch runs
# Should the parent be killed, its workers exit once they have been idle this long.
_IDLE_SECONDS = 120
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


Failure = tuple[int, BaseException]


class Job(Protocol):
    """A dataclass that holds all that its work depends on."""

    @property
    def rows(self) -> int: ...

    @property
    def seconds(self) -> float: ...

    @classmethod
    def run(cls, jobs: Sequence[Any]) -> list[State | Exception]:
        """Fit a batch of jobs together."""


class Scheduler(ExitStack):
    """Runs jobs, and keeps each as it finishes. Leaving it stops any processes that it started."""

    def __init__(self, options: FitOptions) -> None:
        super().__init__()
        self._workers, self._executor = options.workers, options.executor
        # A device is one worker, and the daemons of a multiprocessing.Pool cannot have children.
        if options.device != "cpu" or multiprocessing.current_process().daemon:
            self._workers = 1
        self._checkpoint = Checkpoint(options.checkpoint)
        self._seconds, self._owns_executor, self._is_interrupted = 0.0, False, False
        # By default this process is one of the workers, so it is busy while the others start.
        self._joins_in = self._workers is None and self._executor is None
        self._started: Future | None = None

    @property
    def threads(self) -> int:
        """How many this process may use for work that is not cut into jobs."""
        import loky

        return self._workers or min(loky.cpu_count(), _MAX_DEFAULT_WORKERS)

    def run(
        self, jobs: Mapping[str, Job], on_done: Callable[[], object], checkpoint: bool = True
    ) -> list[State]:
        """The results, in order, of jobs given by their labels for messages.

        `on_done` is called for each. If some fail, the others still finish and are kept.
        """
        labels = list(jobs)
        results: dict[int, State] = {}
        waiting: dict[int, tuple[Job, Path | None]] = {}
        for k, job in enumerate(jobs.values()):
            path = self._checkpoint.path(job) if checkpoint else None
            if (kept := self._checkpoint.read(path)) is None:
                waiting[k] = job, path
            else:
                results[k] = kept
                on_done()

        def keep(k: int, result: State) -> None:
            self._checkpoint.write(waiting[k][1], result)
            results[k] = result
            on_done()

        failures = dict(self._fit({k: job for k, (job, _) in waiting.items()}, keep))
        if failures:
            first, *others = sorted(failures)
            also = f" So did {len(others)} more: {'; '.join(labels[k] for k in others[:5])}."
            raise EdgeFitError(
                f"{labels[first]} failed ({type(failures[first]).__name__}: "
                f"{str(failures[first]).strip()}).{also if others else ''} With a checkpoint, "
                "the finished edges are kept and a rerun continues from them."
            ) from failures[first]
        return [results[k] for k in range(len(labels))]

    def _fit(self, jobs: dict[int, Job], keep: Callable[[int, State], None]) -> Iterator[Failure]:
        """Pass each result to `keep`, and yield the failures."""
        executor, numbers = self._choose_executor(jobs), list(jobs)
        parts = self._batches(numbers, jobs, executor is not None)

        def settle(part: list[int], found: Sequence[State | BaseException]) -> Iterator[Failure]:
            for k, result in zip(part, found, strict=True):
                if isinstance(result, BaseException):
                    yield k, result
                else:
                    keep(k, result)

        def collect(done: Iterable[Future]) -> Iterator[Failure]:
            for future in done:
                failure = CancelledError() if future.cancelled() else future.exception()
                part = pending[future]
                yield from settle(part, [failure] * len(part) if failure else future.result())
                del pending[future]

        pending: dict[Future, list[int]] = {}
        own = parts if executor is None else parts[:: self._workers] if self._joins_in else []
        try:
            for part in (part for part in parts if part not in own):
                assert executor is not None
                try:
                    pending[executor.submit(_run, [jobs[k] for k in part])] = part
                except Exception as error:  # a pool whose worker has died
                    yield from ((k, error) for k in part)
            for part in own:
                yield from settle(part, _run([jobs[k] for k in part]))
                yield from collect([future for future in pending if future.done()])
            while pending:
                yield from collect(wait(pending, return_when=FIRST_COMPLETED).done)
        finally:
            # After Ctrl-C: keep what has finished, and withdraw the rest.
            self._is_interrupted = bool(pending)
            for future, part in pending.items():
                if future.done() and not future.cancelled() and future.exception() is None:
                    list(settle(part, future.result()))
                elif not self._owns_executor:
                    future.cancel()

    def _batches(
        self, numbers: list[int], jobs: dict[int, Job], is_shared: bool
    ) -> list[list[int]]:
        """As few as the budget allows, but one for each worker. No result depends on them."""
        if not numbers:
            return []
        count = -(-len(numbers) // batch_size(_HELD_A_ROW * jobs[numbers[0]].rows))
        workers = (self._workers or _MAX_DEFAULT_WORKERS) if is_shared else 1
        count = min(-(-count // workers) * workers, len(numbers))
        numbers = sorted(numbers, key=lambda k: -jobs[k].seconds)
        return [numbers[k::count] for k in range(count)]

    def _choose_executor(self, jobs: dict[int, Job]) -> Executor | None:
        """The executor for these jobs, or None to fit them in this process."""
        seconds = sum(job.seconds for job in jobs.values())
        self._seconds += seconds
        is_worthwhile = len(jobs) > 1 and self._seconds > _SECONDS_WORTH_A_POOL
        if self._executor is None and jobs and (self._workers or is_worthwhile):
            self._start_pool()
        is_starting = self._started is not None and not self._started.done()
        return None if is_starting and seconds < _SECONDS_WORTH_A_WAIT else self._executor

    def _start_pool(self) -> None:
        import loky

        self._workers = self.threads
        if self._workers == 1:
            return
        count = self._workers - self._joins_in
        pool = loky.ProcessPoolExecutor(
            count, timeout=_IDLE_SECONDS, initializer=_ignore_interrupts, env=_ONE_THREAD
        )
        # Idle workers leave when asked. Only an interrupted fit has to kill them.
        self.callback(lambda: pool.shutdown(kill_workers=self._is_interrupted))
        self._executor, self._owns_executor = pool, True
        if self._joins_in:
            self._started = pool.submit(_load_package)


def _load_package() -> None:
    import_module("pyrocopula.api.table")


def _run(jobs: Sequence[Job]) -> list[State | Exception]:
    return type(jobs[0]).run(jobs)


def _ignore_interrupts() -> None:
    """Ctrl-C reaches every process of the group. The parent alone handles it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


_FORMAT = "{desc}: {n}/{total} edges |{bar}| {elapsed} so far, about {remaining} left in this tree"


class TreeProgress(tqdm):
    """Shows the tree, the edges done and the time left. The total grows as trees are screened."""

    def start(self, tree: int, trees: int, edges: int) -> Callable[[], object]:
        """Announce a tree. Returns what to call when an edge is done."""
        if not self.disable:
            self.total += edges
            self.bar_format = _FORMAT if self.total else "{desc}"
            self.set_description_str(f"Tree {tree} of up to {trees}", refresh=edges > 0)
        return self.update
