import gc
import os
import signal
from pathlib import Path

import matplotlib
import pytensor
import pytest

# PyTensor would spend a second of C++ on each operation of graphs that run for microseconds.
pytensor.config.cxx = ""
pytensor.config.traceback__limit = 0  # it would record the stack for each node of each graph
matplotlib.use("Agg")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore Ctrl-C
pytest.register_assert_rewrite("harness")


def pytest_collection_finish():
    """Graphs are many small objects, which set off collections that walk every imported module."""
    gc.freeze()
    gc.set_threshold(50_000, 10, 10)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real recordings, which are not distributed with the project."""
    folder = os.environ.get("LATENTZOO_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("LATENTZOO_DATA does not name the folder of real recordings")
    return Path(folder)


@pytest.fixture(autouse=True)
def _interpret_marked_tests(request):
    if request.node.get_closest_marker("interpreted") is None:
        yield
        return
    from harness.graph import INTERPRETED

    with pytensor.config.change_flags(mode=INTERPRETED):
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
