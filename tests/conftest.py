import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session")
def data_dir():
    folder = Path(os.environ.get("TORCH_POLO_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; set TORCH_POLO_DATA to their folder")
    return folder


def pytest_ignore_collect(collection_path):
    # The search for doctests would import helper scripts that need a process of their own.
    is_helper = collection_path.suffix == ".py" and not collection_path.name.startswith("test_")
    return is_helper or None
