import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("PYROCOPULA_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the real recordings: set PYROCOPULA_DATA to their folder")
    return Path(folder)
