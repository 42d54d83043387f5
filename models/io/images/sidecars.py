"""The files that describe a BIDS image, by the standard's principle of inheritance."""

import json
from os import PathLike
from pathlib import Path
from typing import Any


def _parts(path: Path) -> tuple[set[str], str]:
    """Return a file's entities, such as ``sub-01``, and its suffix, such as ``bold``."""
    *entities, suffix = path.name.split(".")[0].split("_")
    return set(entities), suffix


def applicable(image: Path, suffix: str, extension: str, root: Path | None = None) -> list[Path]:
    """Return the files of one kind that apply to an image, the most general first."""
    folders = list(image.absolute().parents)[:4]  # not resolved: DataLad's images are links
    top = root and root.absolute()
    roots = [
        k for k, f in enumerate(folders) if f == top or (f / "dataset_description.json").exists()
    ]
    entities, found = _parts(image)[0], []
    for folder in folders[: roots[0] + 1 if roots else 1][::-1]:
        named = {path: _parts(path) for path in sorted(folder.glob(f"*{suffix}{extension}"))}
        fitting = [
            path for path, (own, kind) in named.items() if kind == suffix and own <= entities
        ]
        found += sorted(fitting, key=lambda path: len(named[path][0]))
    return found


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, TypeError, ValueError) as error:
        raise ValueError(
            f"`bold` has the sidecar {path.name}, which cannot be read as JSON ({error}). Correct "
            "or remove it."
        ) from None


def metadata(image: str | PathLike[str], root: Path | None = None) -> dict[str, Any]:
    """Return the fields of every JSON file that applies to an image; the nearest wins."""
    image = Path(image)
    beside = image.with_name(image.name.removesuffix(".gz")).with_suffix(".json")
    is_bids = image.name.startswith("sub-")
    files = applicable(image, _parts(image)[1], ".json", root) if is_bids else []
    files += [beside] if beside.is_file() else []
    return {name: value for file in files for name, value in _read(file).items()}
