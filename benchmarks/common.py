"""What the benchmarks share."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

# The simulated cases are those of the tests.
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))


def real_data() -> Path | None:
    """Return the folder of real recordings, or say that parts are skipped without it."""
    folder = os.environ.get("LATENTZOO_DATA")
    if folder and Path(folder).is_dir():
        return Path(folder)
    print("Skipped: LATENTZOO_DATA does not name the folder of real recordings.")
    return None


def timed[T](function: Callable[[], T]) -> tuple[T, float]:
    """Return a result and the seconds that it took."""
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def _with_peak(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    result, unit = function(*args), 1 if sys.platform == "darwin" else 1024
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_new_process(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """Return a result and the peak memory, in GB, of a process that did nothing else."""
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        return pool.submit(_with_peak, function, *args).result()


def side_by_side[T](function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """Call a function on each item, in two processes."""
    with ProcessPoolExecutor(2, get_context("forkserver")) as pool:
        return list(pool.map(function, items))


@cache
def _installed(commit: str) -> TemporaryDirectory[str]:
    folder, root = TemporaryDirectory(), Path(__file__).parents[1]
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder.name]
    subprocess.run([*pip, f"git+{root.as_uri()}@{commit}"], check=True, capture_output=True)
    return folder


def at_commit(commit: str, script: str, *arguments: str) -> Any:
    """Run a script with an earlier latentzoo installed, and return the JSON that it prints last."""
    environment = os.environ | {"PYTHONPATH": _installed(commit).name}
    command = [sys.executable, script, *arguments]
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    return json.loads(output.splitlines()[-1])
