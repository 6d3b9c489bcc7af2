import gc
import os
from pathlib import Path

import pytest


def pytest_collection_finish():
    # Otherwise each full collection walks through all of torch and pandas again.
    gc.freeze()


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("PYROCOPULA_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the real recordings: set PYROCOPULA_DATA to their folder")
    return Path(folder)
