"""A vine's progress bar."""

from tqdm import tqdm

_FORMAT = "{desc}: {n}/{total} edges |{bar}| {elapsed} so far, about {remaining} left in this tree"


class TreeProgress:
    """Shows the tree, the edges done and the time left, on standard error.

    Which edges need a fit is known only once their tree is screened, so the total grows.
    """

    def __init__(self, trees: int, shown: bool) -> None:
        self._trees = trees
        self._bar = tqdm(total=0, desc="Screening", smoothing=0.05, leave=False) if shown else None

    def start(self, tree: int, edges: int) -> None:
        if self._bar is not None:
            self._bar.total += edges
            self._bar.bar_format = _FORMAT if self._bar.total else "{desc}"
            self._bar.set_description_str(f"Tree {tree} of up to {self._trees}", refresh=edges > 0)

    def done(self) -> None:
        if self._bar is not None:
            self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
