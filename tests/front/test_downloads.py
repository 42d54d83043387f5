"""Fetching recordings, from a server of the test's own."""

import hashlib
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

import latentzoo as lz
from latentzoo.datasets import download

NAME = "nitime_fmri_roi/fmri_timeseries.csv"
CONTENT = b"WM,Vent,Brain,LCau\n" + b"1,2,3,4\n" * 500  # made up


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        fault = self.server.faults.pop() if self.server.faults else None
        self.server.requests += 1
        self.send_response(404 if fault == "absent" else 200)
        self.send_header("Content-Length", str(len(CONTENT)))
        self.end_headers()
        self.wfile.write(
            {"corrupt": CONTENT[::-1], "interrupted": CONTENT[:999]}.get(fault, CONTENT)
        )

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as serving:
        serving.faults, serving.requests = [], 0
        entry = hashlib.sha256(CONTENT).hexdigest(), f"http://127.0.0.1:{serving.server_port}/a.csv"
        monkeypatch.setattr(download, "registry", lambda: {NAME: entry})
        monkeypatch.delenv("LATENTZOO_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=serving.serve_forever, args=(0.01,), daemon=True).start()
        yield serving
        serving.shutdown()


def test_a_file_is_downloaded_once_and_again_if_it_is_damaged(server, tmp_path):
    with pytest.raises(FileNotFoundError, match="`download=True`"):
        lz.datasets.fetch_nitime_regions(cache=tmp_path, download=False)
    for _ in range(2):
        assert lz.datasets.fetch_nitime_regions(cache=tmp_path).bold.shape == (500, 1)
    assert server.requests == 1
    (tmp_path / NAME).write_bytes(CONTENT[:100])
    assert len(lz.datasets.fetch_nitime_regions(cache=tmp_path).confounds) == 500
    assert server.requests == 2


@pytest.mark.parametrize(
    ("fault", "message"),
    [("corrupt", "not the published file"), ("interrupted", "try again"), ("absent", "HTTPError")],
)
def test_a_failed_download_leaves_nothing_and_can_be_repeated(server, tmp_path, fault, message):
    server.faults.append(fault)
    with pytest.raises(ConnectionError, match=message):
        lz.datasets.fetch_nitime_regions(cache=tmp_path)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    assert len(lz.datasets.fetch_nitime_regions(cache=tmp_path).bold) == 500


def test_the_data_folder_comes_first_and_is_never_changed(server, tmp_path, monkeypatch):
    (own := tmp_path / "data" / NAME).parent.mkdir(parents=True)
    own.write_bytes(CONTENT)
    monkeypatch.setenv("LATENTZOO_DATA", str(tmp_path / "data"))
    assert download.fetch(NAME, tmp_path / "cache", True) == own
    assert server.requests == 0
    own.write_bytes(b"edited")
    with pytest.warns(lz.DataWarning, match="differs from the published"):
        assert download.fetch(NAME, tmp_path / "cache", True).read_bytes() == CONTENT
    assert own.read_bytes() == b"edited"


def test_every_address_is_pinned_to_a_commit():
    assert all(re.search("/[0-9a-f]{40}/", address) for _, address in download.registry().values())


def test_the_recordings_are_those_described(real_data):
    study, rest = (
        lz.datasets.fetch_haxby(download=False),
        lz.datasets.fetch_nitime_regions(download=False),
    )
    assert (len(study.bold), rest.bold.shape) == (6, (250, 28))
    reaches = lz.datasets.fetch_mc_maze_small(download=False)
    with np.load(real_data / "mc_maze_small" / "counts_20ms.npz") as binned:
        np.testing.assert_array_equal(reaches.area, binned["area"])
        assert reaches.counts.shape == binned["counts"].shape
        assert reaches.counts.sum() == binned["counts"].sum()
