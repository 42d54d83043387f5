import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")
pytest.register_assert_rewrite("harness")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real recordings, which are not distributed with the project."""
    folder = os.environ.get("LATENTZOO_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("LATENTZOO_DATA does not name the folder of real recordings")
    return Path(folder)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
