"""Find a public recording's files on this machine, or download them once and check them.

`registry.txt` has a line for each file: its name, its SHA-256 and its address.
"""

import os
from importlib.resources import files
from os import PathLike
from pathlib import Path

import pooch

from latentzoo.models.common.checks import warn

_PATIENCE = 30  # seconds of silence from a server


def registry() -> dict[str, tuple[str, str]]:
    """Return each file's hash and address."""
    lines = files(__package__).joinpath("registry.txt").read_text("utf-8").splitlines()
    return {name: (digest, address) for name, digest, address in map(str.split, lines)}


def _local(name: str, digest: str) -> Path | None:
    folder = os.environ.get("LATENTZOO_DATA")
    if not folder or not (path := Path(folder).expanduser() / name).is_file():
        return None
    if pooch.file_hash(path) == digest:
        return path
    warn(f"{name} in LATENTZOO_DATA differs from the published file, so it is not used.")
    return None


def fetch(name: str, cache: str | PathLike[str] | None, download: bool) -> Path:
    """Return the path of a file of the registry, whose content has been checked."""
    digest, address = registry()[name]
    if path := _local(name, digest):
        return path
    path = Path(pooch.os_cache("latentzoo") if cache is None else cache).expanduser() / name
    if path.is_file() and pooch.file_hash(path) == digest:
        return path
    remedy = f"You can also save {address} as {name} in a folder that LATENTZOO_DATA names."
    if not download:
        raise FileNotFoundError(f"{name} is not on this machine. Pass `download=True`. {remedy}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(f"`cache` cannot be written to ({error}). Pass another folder.") from None
    downloader = pooch.HTTPDownloader(timeout=_PATIENCE)
    try:
        # pooch moves a file into place only once it is whole and has the right hash.
        pooch.retrieve(address, digest, path.name, path.parent, downloader=downloader)
    except OSError as error:
        raise ConnectionError(
            f"{name} could not be downloaded ({type(error).__name__}). Check the connection and "
            f"try again. {remedy}"
        ) from error
    except ValueError as error:
        raise ConnectionError(
            f"What came for {name} is not the published file, and was discarded. Try again; a "
            f"proxy may have answered in its place. {remedy}"
        ) from error
    return path
