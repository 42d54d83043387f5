"""Find one subject's runs in a BIDS study that fMRIPrep has processed."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from latentzoo.models.common.checks import choice, listing, warn
from latentzoo.models.io.images.grid import imaging
from latentzoo.models.io.images.sidecars import applicable, metadata

_SAME_FOR_ALL_RUNS = {
    "space": "space=",
    "res": "entities=",
    "desc": "entities=",
    "echo": "entities=",
}
_STRATEGIES = ("motion", "simple", "scrubbing", "compcor")


class Run(NamedTuple):
    """The files of one run."""

    bold: Path
    events: Path
    mask: Path | None
    sidecar: dict[str, Any]


def _entities(path: Path) -> dict[str, str]:
    return imaging("nilearn.interfaces.bids").parse_bids_filename(path)["entities"]


def _plain(label: Any, entity: str) -> str:
    """Spell a label so that 1, "01" and "sub-01" are equal."""
    text = str(label).removeprefix(f"{entity}-")
    return str(int(text)) if text.isdecimal() else text


def _derivatives(root: Path, given: Any) -> Path:
    if not root.is_dir():
        raise FileNotFoundError(f"`root` is {str(root)!r}, which is not a folder. Check the path.")
    usual = [root / "derivatives" / "fmriprep", root / "derivatives"]
    folders = usual if given is None else [root / Path(given).expanduser(), Path(given)]
    for folder in folders:
        if any(path.is_dir() for path in folder.glob("sub-*")):
            return folder
    raise FileNotFoundError(
        f"There are no subjects' folders in {str(folders[0])!r}. Pass fMRIPrep's output folder as "
        "`derivatives`, or give raw images to `lz.fmri_activation`."
    )


def _select(files: list[Path], entity: str, wanted: Any, argument: str) -> list[Path]:
    labels = {path: _entities(path).get(entity) for path in files}
    present, chosen = sorted({label for label in labels.values() if label}), set()
    for one in wanted if isinstance(wanted, list | tuple | range) else [wanted]:
        exact = [label for label in present if label == str(one).removeprefix(f"{entity}-")]
        alike = exact or [
            label for label in present if _plain(label, entity) == _plain(one, entity)
        ]
        if len(alike) != 1:
            raise ValueError(
                f"`{argument}` is {wanted!r}, but the preprocessed runs have "
                f"{listing(present, 20) or f'no `{entity}`'}. Pass what they have."
            )
        chosen.add(alike[0])
    return [path for path in files if labels[path] in chosen]


def _one_version(files: list[Path]) -> list[Path]:
    """Refuse to take two versions of a run, such as two spaces, for two runs."""
    for entity, argument in _SAME_FOR_ALL_RUNS.items():
        if len(labels := {_entities(path).get(entity, "") for path in files}) > 1:
            raise ValueError(
                f"The runs were saved with several values of `{entity}`: "
                f'{listing(sorted(labels))}. Choose one with `{argument}`; "" stands for none.'
            )
    return files


def _volumes(folder: Path, wanted: list[tuple[str, Any, str]]) -> list[Path]:
    # nilearn looks at one depth only, and some subjects may have sessions while others have none.
    files = sorted({*folder.glob("sub-*/func/*_bold.*"), *folder.glob("sub-*/ses-*/func/*_bold.*")})
    files = [p for p in files if p.suffix != ".json" and p.name.startswith("sub-")]
    for entity, labels, argument in wanted:
        if labels == "":
            files = [path for path in files if entity not in _entities(path)]
        elif labels is not None:
            files = _select(files, entity, labels, argument)
    volumes = [path for path in files if path.name.endswith(("_bold.nii", "_bold.nii.gz"))]
    if not volumes:
        raise ValueError(
            "Those runs exist only as surface files (GIFTI or CIFTI), which are not supported, or "
            "not at all. Choose a volume's `space`, such as MNI152NLin2009cAsym."
        )
    preferred = [path for path in volumes if _entities(path).get("desc") == "preproc"]
    combined = [path for path in preferred or volumes if "echo" not in _entities(path)]
    return _one_version(combined or preferred or volumes)


def _run(root: Path, folder: Path, bold: Path) -> Run:
    raw = root / bold.relative_to(folder)  # need not exist: its name says which files apply
    if not (events := applicable(raw, "events", ".tsv", root)):
        raise FileNotFoundError(
            f"`root` has no events file for {bold.name}. Add one, or choose other runs with `run=`."
        )
    stem = "_".join(part for part in bold.name.split("_")[:-1] if not part.startswith("desc-"))
    masks = sorted(bold.parent.glob(f"{stem}_desc-brain_mask.nii*"))
    return Run(bold, events[-1], masks[0] if masks else None, metadata(raw, root) | metadata(bold))


def find_runs(root: Any, derivatives: Any, wanted: list[tuple[str, Any, str]]) -> list[Run]:
    """Return the runs that match each (entity, labels, argument), in the order of their numbers."""
    root = Path(root).expanduser()
    folder = _derivatives(root, derivatives)

    def place(path: Path) -> list[str]:
        return [(label or "").zfill(20) for label in _entities(path).values()]

    return [_run(root, folder, bold) for bold in sorted(_volumes(folder, wanted), key=place)]


def brain_mask(runs: list[Run]) -> Any:
    """Return the voxels that every run's mask holds."""
    masks = [str(run.mask) for run in runs if run.mask]
    if not masks:
        warn("The runs have no `desc-brain_mask` file, so only dim background is left out.")
        return None
    return imaging("nilearn.masking").intersect_masks(masks, threshold=1, connected=False)


def chosen_confounds(runs: list[Run], strategy: Any) -> Any:
    """Return each run's confounds and sample mask, by one of nilearn's strategies."""
    if strategy is None:
        return None
    fmriprep = imaging("nilearn.interfaces.fmriprep")
    if isinstance(strategy, Mapping):
        options = dict(strategy)
    elif choice(strategy, "confounds", _STRATEGIES) == "motion":
        options = {"strategy": ("motion",), "motion": "basic"}
    else:
        options = {"denoise_strategy": strategy}
    named = "denoise_strategy" in options
    load = fmriprep.load_confounds_strategy if named else fmriprep.load_confounds
    try:
        loaded = [load(str(run.bold), **options) for run in runs]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"`confounds` is {strategy!r}, which nilearn cannot load for these runs ({error}). "
            "Choose another strategy, or pass None."
        ) from None
    return [table for table, _ in loaded], [keep for _, keep in loaded]
