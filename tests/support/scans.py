"""Small simulated scans, written as each format's own library or published layout has them."""

import struct

import h5py
import ismrmrd
import numpy as np
import torch

import torchpdhg as pdhg


def phantom(height, width):
    rows, columns = np.meshgrid(np.linspace(-1, 1, height), np.linspace(-1, 1, width), indexing="ij")
    return 0.6 * (np.hypot(rows / 0.8, columns / 0.7) < 1) + 0.4 * (np.hypot(rows - 0.2, columns + 0.15) < 0.3)


def to_kspace(images, axes=(-2, -1)):
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(images, axes), axes=axes, norm="ortho"), axes).astype(
        np.complex64
    )


def coil_images(image, coils=4):
    return (
        pdhg.mri.simulate_coils(image.shape[:2], coils)
        .numpy()
        .reshape(coils, *image.shape[:2], *[1] * (image.ndim - 2))
        * image
    )


def relative_error(result, truth):
    return np.linalg.norm(np.abs(np.asarray(torch.as_tensor(result))).squeeze() - truth) / np.linalg.norm(truth)


def header(encoded, recon, trajectory="cartesian", extra="", extents=(None, None)):
    """Voxels are 2 mm, unless `extents` gives the two fields of view."""

    def space(name, size, extent):
        sizes, millimetres = (
            "".join(f"<{axis}>{n}</{axis}>" for axis, n in zip("xyz", values, strict=True))
            for values in (size, extent or [2 * n for n in size])
        )
        return f"<{name}><matrixSize>{sizes}</matrixSize><fieldOfView_mm>{millimetres}</fieldOfView_mm></{name}>"

    body = space("encodedSpace", encoded, extents[0]) + space("reconSpace", recon, extents[1])
    body += f"<trajectory>{trajectory}</trajectory>{extra}"
    return f'<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>{body}</encoding></ismrmrdHeader>'


def write_fastmri(path, width=36, coils=4, padding=0, mask=None, slices=2):
    """Returns the true slices. The readout is oversampled, and the header asks for 32×32."""
    truth = np.stack([phantom(32, 32) * (1 + index) for index in range(slices)]) * 1e-5
    images = np.pad(truth, [(0, 0), (16, 16), ((width - 32) // 2,) * 2])
    kspace = to_kspace(images if coils is None else np.stack([coil_images(image, coils) for image in images]))
    kspace[..., :padding] = kspace[..., width - padding :] = 0
    with h5py.File(path, "w") as file:
        file["ismrmrd_header"] = header((64, width - 2 * padding, 1), (32, 32, 1))
        file["kspace"] = kspace if mask is None else (kspace * mask).astype(np.complex64)
        if mask is None:
            file["reconstruction_rss"] = truth.astype(np.float32)
        else:
            file["mask"] = mask.astype(np.float32)
    return truth


def write_ismrmrd(path, xml, lines):
    """`lines` holds (samples, counters and other fields, flag or None)."""
    with ismrmrd.Dataset(path, "dataset") as dataset:
        dataset.write_xml_header(xml)
        for samples, counters, flag in lines:
            acquisition = ismrmrd.Acquisition.from_array(np.ascontiguousarray(samples, np.complex64))
            acquisition.center_sample = samples.shape[1] // 2
            for name, value in counters.items():
                holder = acquisition.idx if hasattr(acquisition.idx, name) else acquisition
                if np.ndim(value):
                    getattr(holder, name)[:] = list(value)
                else:
                    setattr(holder, name, value)
            if flag is not None:
                acquisition.set_flag(flag)
            dataset.append_acquisition(acquisition)


def lines_of(kspace, columns=None, flag=None, **fields):
    return [(kspace[..., n], {"kspace_encode_step_1": n, **fields}, flag) for n in columns or range(kspace.shape[-1])]


def write_cfl(path, array):
    path.with_suffix(".hdr").write_text("# Dimensions\n" + " ".join(map(str, array.shape)) + "\n")
    path.write_bytes(array.astype(np.complex64).tobytes("F"))


def read_cfl(path):
    shape = [int(word) for word in path.with_suffix(".hdr").read_text("utf-8").splitlines()[1].split()]
    return np.fromfile(path, np.complex64).reshape(shape, order="F")


def write_twix(path, lines, protocol=()):
    """`lines` holds (samples, counters, flags). Pixels are 2 mm, and slices 7 mm apart."""
    import twixtools

    base, count = lines[0][0].shape[1] // 2, 2 * (max(counters.get("Lin", 0) for _, counters, _ in lines) // 2 + 1)
    settings = {"sKSpace.lBaseResolution": base, "sKSpace.lPhaseEncodingLines": count, "sKSpace.ucDimension": "0x2"}
    for name, value in {"dReadoutFOV": 2 * base, "dPhaseFOV": 2 * count, "dThickness": 5}.items():
        settings[f"sSliceArray.asSlice[0].{name}"] = value
    text = "".join(f"{name} = {value}\n" for name, value in (settings | dict(protocol)).items())
    text = f"### ASCCONV BEGIN ###\n{text}\n### ASCCONV END ###".encode()
    buffers = b"MeasYaps\0" + struct.pack("<I", len(text)) + text
    blocks = []
    for samples, counters, flags in lines:
        block = twixtools.mdb.Mdb_local(samples)
        block.set_flags(flags)
        for name, value in counters.items():
            setattr(block.mdh.Counter, name, value)
        block.mdh.CenterCol, block.mdh.CenterLin = base, count // 2
        block.mdh.SliceData.SlicePos.Tra, block.mdh.SliceData.Quaternion[0] = 7 * counters.get("Sli", 0), 1
        blocks.append(block)
    start = struct.pack("<II", 8 + len(buffers), 1) + buffers
    twixtools.write_twix({"hdr_str": np.frombuffer(start, "<S1"), "mdb": blocks}, path)
