"""Running BART on tensors."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch


def installed():
    return shutil.which("bart") is not None


def bart(command, *arrays):
    """Arrays and the result are (…, coils, H, W); an axis before the coils counts sets of maps."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for index, array in enumerate(arrays):
            *leading, height, width = array.shape
            dims = [height, width, 1, *leading[::-1]]
            (folder / f"{index}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, dims))}\n")
            array.mT.contiguous().cpu().numpy().astype(np.complex64).tofile(folder / f"{index}.cfl")
        words = ["bart", *command.split(), *map(str, range(len(arrays))), "out"]
        subprocess.run(words, cwd=folder, check=True, capture_output=True)
        height, width, _, coils, sets = map(int, (folder / "out.hdr").read_text().splitlines()[1].split()[:5])
        return torch.from_numpy(np.fromfile(folder / "out.cfl", np.complex64).reshape(sets, coils, width, height)).mT
