"""Execute the notebooks, each in a new kernel and a temporary folder. Any error fails the run.

python notebooks/run.py [--store] [NOTEBOOK ...]
"""

import argparse
import base64
import io
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from PIL import Image

MAX_BYTES = 500_000
_SECONDS_A_CELL = 900
# Importing Pyro in a kernel without ipywidgets warns about progress bars, which no notebook shows.
_KERNEL_ENVIRONMENT = {"PYTHONWARNINGS": "ignore:IProgress not found"}
_LOCAL_PATH = re.compile(r"(?<![\w<:/.])/[\w.-]+/[\w.-]+|\b[A-Z]:\\\w")


def execute(path: Path) -> nbformat.NotebookNode:
    """The notebook with new outputs, and no metadata that differs between machines."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(
            notebook,
            timeout=_SECONDS_A_CELL,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": folder}},
        ).execute(env=os.environ | _KERNEL_ENVIRONMENT)
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = _with_palette(output.data["image/png"])
    return notebook


def _with_palette(png: str) -> str:
    """The image in 256 colours, which takes about a third of the bytes."""
    image, stream = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    image.quantize(method=Image.Quantize.MAXCOVERAGE).save(stream, "png", optimize=True)
    return base64.b64encode(stream.getvalue()).decode()


def reasons_not_to_store(notebook: nbformat.NotebookNode) -> list[str]:
    """Stored outputs must be small, and hold no warning, progress bar or local path."""
    size = len(nbformat.writes(notebook).encode())
    reasons = [f"it has {size:,} bytes, over {MAX_BYTES:,}"] if size > MAX_BYTES else []
    for number, cell in enumerate(notebook.cells, 1):
        for output in cell.get("outputs", []):
            texts = [v for k, v in output.get("data", {}).items() if k.startswith("text/")]
            text = "\n".join([output.get("text", ""), *texts])
            if output.get("name") == "stderr":
                reasons.append(f"cell {number} wrote to standard error: {text.strip()[:400]}")
            elif found := _LOCAL_PATH.search(text):
                reasons.append(f"cell {number} shows the path {found[0]}")
    return reasons


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument("--store", action="store_true", help="write the outputs into the files")
    args = parser.parse_args()
    failed = False
    for path in args.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
        start = time.monotonic()
        try:
            notebook = execute(path)
            problems = reasons_not_to_store(notebook) if args.store else []
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            problems = [str(error)]
        if args.store and not problems:
            nbformat.write(notebook, path)
        verdict = "FAILED" if problems else "stored" if args.store else "ok"
        print(f"{path.name}: {verdict} ({time.monotonic() - start:.0f} s)", flush=True)
        for problem in problems:
            print(problem, file=sys.stderr)
        failed |= bool(problems)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
