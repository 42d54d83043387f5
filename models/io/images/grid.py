"""Brain images and their grid."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from latentzoo.models.common.checks import optional_module
from latentzoo.samplers.kernels.dense import Array

_SURFACES = {"Cifti2Image": "CIFTI", "GiftiImage": "GIFTI", "SurfaceImage": "nilearn"}
_MOST_SHIFT = 0.1  # of a voxel, between grids that count as the same


def imaging(name: str) -> Any:
    """Import nibabel or a part of nilearn."""
    return optional_module(name, "fmri", "Working with brain images")


@dataclass(frozen=True, eq=False)
class Geometry:
    """The grid of the scans. A voxel's label is its position in the grid, in C order."""

    affine: Array
    mean_image: Array
    space_codes: Array  # NIfTI's qform and sform codes
    qform: Array | None = None  # where it is not `affine`
    space_unit: Array | None = None  # NIfTI's code, where it is not millimetres

    @classmethod
    def of(cls, image: Any, mean: Array) -> "Geometry":
        """Return the grid of an image."""
        affine, header = np.array(image.affine, dtype=float), image.header
        if not hasattr(header, "get_qform"):
            return cls(affine, mean, np.array([0, 2]))
        codes = np.array([header["qform_code"], header["sform_code"]], dtype=int)
        if not codes.any():  # the affine would be lost
            codes[1] = 2
        qform, unit = header.get_qform(coded=True)[0], np.array(int(header["xyzt_units"]) & 7)
        apart = qform is not None and not np.allclose(qform, affine, atol=1e-4)
        return cls(affine, mean, codes, qform if apart else None, unit if unit in (1, 3) else None)

    def image(self, voxels: np.ndarray, values: Array) -> Any:
        """Return a NIfTI image that is zero outside `voxels`."""
        volume = np.zeros(self.mean_image.size)
        volume[voxels] = values
        image = imaging("nibabel").Nifti1Image(volume.reshape(self.mean_image.shape), self.affine)
        if self.qform is not None:
            image.header.set_qform(self.qform)
        image.header["qform_code"], image.header["sform_code"] = self.space_codes
        image.header.set_xyzt_units("mm" if self.space_unit is None else int(self.space_unit))
        return image


def _require_volume(image: Any, argument: str) -> None:
    if kind := _SURFACES.get(type(image).__name__):
        raise ValueError(
            f"`{argument}` is a {kind} surface image, and only volumes are supported. Pass the "
            "NIfTI file of the same run; or its (vertex, scan) values as `values[:, None, None]`."
        )


def load_image(source: Any, argument: str, affine: Array | None = None) -> Any:
    """Return an image given as itself, as a path or as an array."""
    nibabel = imaging("nibabel")
    if isinstance(source, str | PathLike):
        path = Path(source).expanduser()
        if not path.is_file():
            raise FileNotFoundError(
                f"`{argument}` is {str(path)!r}, which is not a file. Check the path."
            )
        try:
            source = nibabel.load(path)
            _require_volume(source, argument)
            values = np.asanyarray(source.dataobj)
        except (nibabel.filebasedimages.ImageFileError, OSError, EOFError) as error:
            raise ValueError(
                f"`{argument}` ({path.name}) cannot be read as an image ({error}). Pass a complete "
                "NIfTI file."
            ) from None
        image = type(source)(values, source.affine, source.header)
        image.extra["path"] = path
        return image
    if isinstance(source, np.ndarray) and source.dtype.kind in "biuf":
        image = nibabel.Nifti1Image(source.astype(float), np.eye(4) if affine is None else affine)
        image.header["pixdim"][4], image.extra["unplaced"] = 0.0, affine is None
        return image
    _require_volume(source, argument)
    if not isinstance(source, nibabel.spatialimages.SpatialImage):
        raise TypeError(
            f"`{argument}` is a {type(source).__name__}. Pass a NIfTI image, its path or an array."
        )
    if source.affine is None:
        raise ValueError(f"`{argument}` has no affine. Give it one, such as `np.eye(4)`.")
    return source


def _shift(image: Any, first: Any) -> float:
    """Return how many voxels apart two grids lie, at their worst corner."""
    corners = np.array([[*corner, 1] for corner in product(*((0, n) for n in first.shape[:3]))]).T
    return float(
        np.abs(np.linalg.pinv(first.affine) @ (image.affine - first.affine) @ corners).max()
    )


def require_grid(image: Any, first: Any, argument: str) -> None:
    """Refuse an image whose voxels are not those of the scans."""
    if image.shape[:3] != first.shape[:3]:
        cause = f"has shape {image.shape[:3]} but the scans have {first.shape[:3]}"
    elif not (first.extra.get("unplaced") or _shift(image, first) <= _MOST_SHIFT):
        cause = "has another affine than the scans, so its voxels lie elsewhere"
    else:
        return
    raise ValueError(f"`{argument}` {cause}. Resample it with `nilearn.image.resample_to_img`.")


def load_runs(bold: Any) -> list[Any]:
    """Return one 4-D image for each run."""
    bold = list(bold) if isinstance(bold, Iterator) else bold
    listed = isinstance(bold, list | tuple)
    if listed and not bold:
        raise ValueError("`bold` is an empty list. Check the pattern that found the files.")
    runs: list[Any] = []
    for i, source in enumerate(bold if listed else [bold]):
        argument = f"bold[{i}]" if listed else "bold"
        image = load_image(source, argument)
        if image.ndim != 4 or image.shape[3] < 10:
            raise ValueError(
                f"`{argument}` has shape {image.shape}, but a run is a 4-D image with at least 10 "
                "scans along its last axis. Join 3-D volumes with `nilearn.image.concat_imgs`."
            )
        require_grid(image, (runs or [image])[0], argument)
        runs.append(image)
    return runs
