"""Finding the clean partner of each file."""

from collections.abc import Sequence
from pathlib import Path

from torchpdhg.files.images import list_images
from torchpdhg.storage.reading import join_names
from torchpdhg.training.pages import opened

MOST_LISTED = 30


def _name(path: Path, folder: Path) -> str:
    """Without the suffix, so that the two may differ in format."""
    return Path(path.relative_to(folder).as_posix().removesuffix(".gz")).with_suffix("").as_posix()


def _shape(path: Path) -> tuple[int, ...]:
    picture = opened(path)
    return tuple(length for length in (*picture.geometry.shape, picture.channels) if length > 1)


def partners(folders: Sequence[Path], clean: Path) -> dict[Path, Path]:
    """Each image of the folders, and the one of the same name in `clean`. Every fault is listed at once."""
    targets: dict[str, list[Path]] = {}
    for path in list_images(clean):
        targets.setdefault(_name(path, clean), []).append(path)
    found, used, faults = {}, set(), []
    for folder in folders:
        for path in list_images(folder):
            name, shown = _name(path, folder), path.relative_to(folder)
            candidates = [clean / shown] if clean / shown in targets.get(name, []) else targets.get(name, [])
            used |= set(candidates)
            if len(candidates) != 1:
                faults.append(f"{shown} has {'several partners' if candidates else 'no partner'}")
            elif _shape(path) != _shape(candidates[0]):
                faults.append(f"{shown} has shape {_shape(path)} but its partner {_shape(candidates[0])}")
            else:
                found[path] = candidates[0]
    faults += [
        f"{path.relative_to(clean)} is only in {clean}"
        for paths in targets.values()
        for path in paths
        if path not in used
    ]
    if faults:
        raise ValueError(
            f"the files of {', '.join(map(str, folders))} and {clean} do not pair up: {join_names(faults, MOST_LISTED)}"
        )
    return found
