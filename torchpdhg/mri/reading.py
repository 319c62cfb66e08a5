"""Reading MRI k-space: `read_kspace`, which detects the type of file, and the reader of fastMRI files."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchpdhg.core.scalars import require_count
from torchpdhg.files.cfl import BartArray, find_data_file
from torchpdhg.files.containers import Container, is_complex, to_complex
from torchpdhg.files.formats import KSPACE, as_container, has_content, is_path, read_content
from torchpdhg.files.geometry import Geometry, build_axis
from torchpdhg.mri.arrays import choose_array, find_trajectory, read_bart, read_cartesian_array, read_samples
from torchpdhg.mri.assembly import assemble_cartesian, assemble_non_cartesian
from torchpdhg.mri.formats import Encoding, Readouts, read_ismrmrd
from torchpdhg.mri.scans import AnyScan, Choices, NonCartesianScan, Scan
from torchpdhg.storage.reading import FileError, Record, join_names, require_memory, translate_errors

# Any of these marks a file as fastMRI's, whose 3-D k-space is slices of one coil.
FASTMRI_NAMES = ("ismrmrd_header", "reconstruction_rss", "reconstruction_esc", "acquisition", "patient_id")


def is_kspace_file(path: Path) -> bool:
    """Tell whether a file's suffix is that of a format that holds k-space."""
    return has_content(path, KSPACE)


def read_kspace(
    path: Any,
    *,
    key: str | None = None,
    coil_axis: int | str | None = None,
    slice_axis: int | None = None,
    frame_axis: int | None = None,
    volume: bool = False,
    encoding: int | None = None,
    trajectory: Any = None,
    matrix: int | Sequence[int] | None = None,
    trajectory_edge: float | None = None,
) -> Scan | NonCartesianScan:
    """Read MRI k-space, with the geometry of its images. Samples are read as they are used, where the format allows.

    Args:
        path: A file, or a complex array, which is taken as that of a .npy file would be.
        key: The array or the ISMRMRD group to read, where a file holds several.
        coil_axis: The coils' axis in a bare array, or `"none"` for one coil. None takes an axis that is clearly short.
        slice_axis, frame_axis: The axis of a bare array that counts slices, or frames in time.
        volume: Whether a bare array has three axes of k-space.
        encoding: The encoding of an ISMRMRD file. None takes the first.
        trajectory: The points of non-Cartesian samples: an array, a file, or the name of an array in the same file.
        matrix: The image's side or sides, for a trajectory that is not in cycles per field of view.
        trajectory_edge: The trajectory's value at the edge of k-space. None recognises the usual units.
    """
    if slice_axis is not None and frame_axis is not None:
        raise ValueError("a bare array has slices or frames, so pass only one of slice_axis= and frame_axis=")
    if isinstance(coil_axis, str) and coil_axis != "none":
        raise ValueError(f"coil_axis must be a whole number or 'none', not {coil_axis!r}")
    if trajectory_edge is not None and not 0 < trajectory_edge < np.inf:
        raise ValueError(f"trajectory_edge must be positive and finite, not {trajectory_edge}")
    for side in () if matrix is None else np.ravel(matrix).tolist():
        require_count(side, "matrix", 2)
    if encoding is not None:
        require_count(encoding, "encoding", 0)
    layout = Choices(key=key, coil_axis=coil_axis, slice_axis=slice_axis, frame_axis=frame_axis, volume=volume)
    choices = replace(layout, encoding=encoding, trajectory=trajectory, matrix=matrix, trajectory_edge=trajectory_edge)
    return open_scan(path, choices)


def read_cartesian(source: Any) -> Scan:
    """Read a file of k-space with no options, and refuse it if it is not Cartesian."""
    if isinstance(scan := open_scan(source, Choices()), NonCartesianScan):
        scan.close()
        raise FileError(scan.path, "is non-Cartesian, and only Cartesian k-space serves here")
    return scan


def open_scan(source: Any, choices: Choices) -> AnyScan:
    """Open a file or an array of k-space as a lazily read scan, which keeps the file open and records its paths."""
    content = read_content(source, KSPACE)
    with content.close_on_failure():
        with translate_errors(content.path, "k-space"):
            scan = _interpret(content, choices)
        of_trajectory = (choices.trajectory, choices.matrix, choices.trajectory_edge)
        if isinstance(scan, Scan) and any(option is not None for option in of_trajectory):
            raise FileError(scan.path, "is read as Cartesian, so matrix= and the options of a trajectory do not apply")
    # The trajectory may also be an array, or the name of one in the same file.
    points = [find_data_file(Path(choices.trajectory))] if is_path(choices.trajectory) else []
    return replace(scan, file=content.file, sources=(*scan.sources, *filter(Path.exists, points)))


def _interpret(content: Record, choices: Choices) -> AnyScan:
    """Convert a parsed file (raw readouts, a BART array or named arrays) to an MRI scan, unless it is one already."""
    if isinstance(content, AnyScan):
        return content
    if isinstance(content, BartArray):
        return read_bart(content, choices)
    if isinstance(content, Readouts):
        if not content.imaging.any():
            raise FileError(content.path, "holds no imaging acquisitions")
        cartesian = content.trajectory == "cartesian" and choices.trajectory is None
        return assemble_cartesian(content) if cartesian else assemble_non_cartesian(content, choices)
    container = as_container(content)
    if (group := _find_ismrmrd_group(container, choices.key)) is not None:
        records, xml = container.open_array(group + "data"), container.open_array(group + "xml")[0]
        return _interpret(read_ismrmrd(content.path, records, xml, choices.encoding), choices)
    trajectory = find_trajectory(container, choices.key) if choices.trajectory is None else choices.trajectory
    if trajectory is not None:
        return read_samples(container, replace(choices, trajectory=trajectory))
    file, plain = container.file, container.file is not None and not container.reversed_axes
    kspace = container.open_array("kspace") if plain and "kspace" in (*container.arrays, *container.broken) else None
    is_unsaid = (choices.key, choices.coil_axis, choices.stack_axis) == (None, None, None) and not choices.volume
    if is_unsaid and kspace is not None and is_complex(kspace.dtype):
        marked = any(name in container.arrays or name in file.attrs for name in FASTMRI_NAMES)
        if kspace.ndim == 4 or (kspace.ndim == 3 and marked):
            scan = _read_fastmri(container)
            return replace(scan, bare=not marked, guessed=() if marked else ("coil", "slice"))
    key = "" if "" in container.arrays else choose_array(container, choices.key)
    return read_cartesian_array(content.path, container.open_array(key), choices, container.reversed_axes)


def _find_ismrmrd_group(container: Container, key: str | None) -> str | None:
    """Find the prefix of the ISMRMRD group that is to be read in an HDF5 file; None if it holds none."""
    names = [name for name in container.arrays if name.endswith("xml")]
    names = [name for name in names if name[:-3] + "data" in (*container.arrays, *container.broken)]
    groups = [name[:-3] for name in (container.drop_aliases(names) if key is None else names)]
    if not groups:
        return None
    group = groups[0] if key is None else key.strip("/") + "/"
    if (len(groups) > 1 and key is None) or group not in groups:
        raise FileError(container.path, f"holds the ISMRMRD groups {join_names(groups)}; name one with key=")
    return group


def _read_fastmri(container: Container) -> Scan:
    """Read a fastMRI HDF5 file as a Cartesian scan, with its sampling mask and image geometry.

    Its k-space is (slices, [coils,] readout, phase), with zero columns as padding and a `mask` in the test sets.
    """
    path, datasets, kspace = container.path, container.arrays, container.arrays["kspace"]
    require_memory(path, kspace.shape[1:], 8, "one slice")
    mask, (count, *_, height, width) = None, kspace.shape
    sizes, steps = (height, width), [0.0] * 3
    if "mask" in datasets:
        if datasets["mask"].size != width:
            raise FileError(path, f"its mask has shape {datasets['mask'].shape}, but k-space has {width} columns")
        mask = torch.from_numpy(np.asarray(datasets["mask"]).reshape(1, -1) != 0)
    if "ismrmrd_header" in datasets:
        encoding = Encoding(path, np.asarray(container.open_array("ismrmrd_header")[()]).item())
        if encoding.trajectory != "cartesian":
            raise FileError(path, f"holds non-Cartesian ({encoding.trajectory}) data; pass trajectory=")
        matrix, extents = encoding.get_space("encodedSpace")
        wanted, kept = encoding.get_space("reconSpace")
        sizes, steps = (wanted[0], wanted[1]), [mm / max(n, 1) for mm, n in zip(extents, matrix, strict=True)]
        steps[2] = kept[2] / max(wanted[2], 1) or steps[2]
    for name in ("reconstruction_rss", "reconstruction_esc"):
        sizes = datasets[name].shape[-2:] if name in datasets else sizes
    lengths = (min(sizes[0] or height, height), min(sizes[1] or width, width), count)
    rows, columns, slices = (build_axis(*axis, "mm") for axis in zip("xyz", lengths, steps, strict=True))
    geometry = Geometry((slices, rows, columns))
    scan = Scan(path, geometry, lambda index: to_complex(kspace[index]).reshape(-1, height, width), mask)
    # A file of one coil also holds the image of all the coils, which is not its target.
    target = datasets.get("reconstruction_esc" if kspace.ndim == 3 else "reconstruction_rss")
    if target is None or len(target.shape) != 3 or target.shape[0] != count:
        return scan

    def load_target(index: int) -> np.ndarray:
        require_memory(path, target.shape[1:], 8, "one slice of its target")
        return np.abs(target[index])

    return replace(scan, load_target=load_target)
