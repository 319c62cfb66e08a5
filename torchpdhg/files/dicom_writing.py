"""Writing DICOM: a series derived from the one that was read, or a secondary capture of any other picture."""

import copy
import hashlib
import warnings
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from torchpdhg.core.checks import import_extra
from torchpdhg.files.bitmaps import fit_window, render_page
from torchpdhg.files.dicom import Frame
from torchpdhg.files.geometry import Axis, Geometry, fill_steps, swap_lps_ras
from torchpdhg.files.picture import Picture, find_value_range, quantise
from torchpdhg.storage.reading import FileError, release, translate_errors
from torchpdhg.storage.writing import Transaction
from torchpdhg.version import __version__

# These describe the old pixels.
STALE = (
    "SmallestImagePixelValue",
    "LargestImagePixelValue",
    "IconImageSequence",
    "ModalityLUTSequence",
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
)
# In the enhanced classes, only an original image may say how it was acquired.
OF_ORIGINALS = """
    PulseSequenceName MRAcquisitionType EchoPulseSequence MultipleSpinEcho MultiPlanarExcitation PhaseContrast
    VelocityEncodingAcquisitionSequence TimeOfFlightContrast ArterialSpinLabelingContrast SteadyStatePulseSequence
    EchoPlanarPulseSequence SaturationRecovery SpectrallySelectedSuppression OversamplingPhase GeometryOfKSpaceTraversal
    RectilinearPhaseEncodeReordering SegmentedKSpaceTraversal CoverageOfKSpace NumberOfKSpaceTrajectories
    BulkMotionCompensationTechnique BulkMotionSignalSource CardiacSynchronizationTechnique CardiacSignalSource
    CardiacRRIntervalSpecified CardiacBeatRejectionTechnique LowRRValue HighRRValue IntervalsAcquired IntervalsRejected
    SkipBeats CardiacFramingType RespiratoryMotionCompensationTechnique RespiratorySignalSource
    RespiratoryTriggerDelayThreshold RespiratoryTriggerType
""".split()  # noqa: SIM905
NOT_REWRITTEN = "only the header of little-endian DICOM of 8 or 16 bits is written again"
# A new file must have these, and may leave them empty.
UNKNOWN = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "PatientOrientation", "Laterality"),
    *("StudyDate", "StudyTime", "StudyID", "ReferringPhysicianName", "AccessionNumber", "SeriesNumber"),
)


def is_rewritable(picture: Picture) -> bool:
    """Tell whether a picture was read from little-endian 8- or 16-bit DICOM, whose header the output can reuse."""
    if picture.format != "DICOM":
        return False
    dataset = picture.header[0].dataset
    return bool(dataset.file_meta.TransferSyntaxUID.is_little_endian and dataset.BitsAllocated in (8, 16))


def name_files(path: Path, _: Geometry, picture: Picture | None) -> list[Path]:
    """List the output paths for a DICOM series, one for each input file.

    If the first output has the first input's name, all keep their names. Otherwise they are numbered.
    """
    if picture is None or not is_rewritable(picture):
        return [path]
    names = [source.name for source in dict.fromkeys(frame.path for frame in picture.header)]
    if path.name == picture.path.name and len(set(names)) == len(names):
        return [path.with_name(name) for name in names]
    return [path, *(path.with_stem(f"{path.stem}_{number:03d}") for number in range(1, len(names)))]


def require_faithful(path: Path, picture: Picture) -> None:
    """Raise if a DICOM input is to be written as DICOM but its header cannot be reused, and so would be lost."""
    if picture.format == "DICOM" and not is_rewritable(picture):
        raise FileError(path, f"{NOT_REWRITTEN}; write .nii.gz or .tif")


def write_dicom(path: Path, picture: Picture, transaction: Transaction) -> None:
    """Write a picture as DICOM: a derived series if it was read from DICOM, and otherwise a secondary capture."""
    if not is_rewritable(picture):
        picture = fit_window(path, picture, keeps_range=picture.channels == 1)
        if picture.format == "DICOM":
            warnings.warn(f"{path}: {NOT_REWRITTEN}, so it has a new one with no patient", stacklevel=1)
        with transaction.open_file(path) as file:
            _build_capture(picture).save_as(file, enforce_file_format=True)
        return
    planes = picture.stored.reshape(-1, *picture.stored.shape[-3:])
    files: dict[Path, dict[int, int]] = {}
    for index, frame in enumerate(picture.header):
        files.setdefault(frame.path, {})[frame.number] = index
    # Files that were restored together make another series than they do in other company.
    company = [str(frame.dataset.get("SOPInstanceUID")) for frame in picture.header] if len(files) > 1 else []
    settings = picture.history + f" series={hashlib.sha256(repr(company).encode()).hexdigest()[:12]}" * bool(company)
    for name, (source, places) in zip(name_files(path, picture.geometry, picture), files.items(), strict=True):
        indices = [places[number] for number in range(len(places))]
        with translate_errors(source, "a DICOM file"), warnings.catch_warnings():
            # Of values that break the standard, which are copied as they are.
            warnings.simplefilter("ignore")
            dataset = _derive_dataset([picture.header[index] for index in indices], planes[indices], settings)
            with transaction.open_file(name) as file:
                dataset.save_as(file, enforce_file_format=True)
        release(picture.stored)


def _derive_dataset(frames: list[Frame], planes: np.ndarray, settings: str) -> Any:
    """Copy the header of one DICOM file, give it new pixels and identifiers, and mark it as derived."""
    pydicom = import_extra("pydicom", "mri")
    # The header as it was read, since its path may by now lead to another patient's file.
    dataset = copy.deepcopy(frames[0].dataset)
    colour, bits = planes.shape[-1] > 1, dataset.BitsStored
    indexed = dataset.PhotometricInterpretation == "PALETTE COLOR"
    if indexed and planes.dtype.itemsize > 1:
        # A palette has 16 bits, but the classes that have one allow only 8 for RGB.
        planes, bits = quantise(planes / 65535, np.dtype(np.uint8), 255), 8
    elif colour or "ModalityLUTSequence" in dataset:
        bits = 8 * planes.dtype.itemsize
    else:
        dtype = np.dtype(f"{'ui'[dataset.PixelRepresentation]}{dataset.BitsAllocated // 8}")
        lowest = -(2 ** (bits - 1)) * dataset.PixelRepresentation
        scalings = (frame.read_scaling() for frame in frames)
        planes = np.stack([(plane - shift) / slope for plane, (slope, shift) in zip(planes, scalings, strict=True)])
        planes = quantise(planes.clip(lowest, lowest + 2**bits - 1), dtype, 1)
    planes = planes if colour else planes[..., 0]
    for keyword in (*STALE, *(dataset.dir("PaletteColor") if indexed else ())):
        dataset.pop(keyword, None)
    counted = "NumberOfFrames" in dataset
    photometric = "RGB" if colour else dataset.PhotometricInterpretation
    dataset.set_pixel_data(planes if len(planes) > 1 else planes[0], photometric, bits, generate_instance_uid=False)
    if counted:
        dataset.NumberOfFrames = len(planes)
    # The files of a series may be restored one by one, so its identifier follows from the settings alone.
    for keyword, pixels in [("SeriesInstanceUID", ""), ("SOPInstanceUID", _digest_pixels(dataset))]:
        parts = [str(dataset.get(keyword)), keyword, __version__, settings, pixels]
        setattr(dataset, keyword, pydicom.uid.generate_uid(entropy_srcs=parts))
    dataset.file_meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID
    # The enhanced classes allow only PRIMARY, and repeat the type for each frame.
    enhanced = "SharedFunctionalGroupsSequence" in dataset or "PixelPresentation" in dataset
    for keyword in OF_ORIGINALS if enhanced and "DERIVED" not in dataset.get("ImageType", "") else ():
        dataset.pop(keyword, None)
    types = [dataset["ImageType"]] if "ImageType" in dataset else []
    for element in [*types, *(element for element in dataset.iterall() if element.keyword == "FrameType")]:
        words = list(element.value) if element.VM > 1 else ["", "PRIMARY"]
        element.value = ["DERIVED", words[1] if enhanced else "SECONDARY", *words[2:]]
    if not types:
        dataset.ImageType = ["DERIVED", "SECONDARY"]
    dataset.DerivationDescription = f"torchpdhg {settings}"[:1024]
    return dataset


def _build_capture(picture: Picture) -> Any:
    """Build a DICOM multi-frame secondary capture dataset from a picture, with empty patient fields.

    A rescale slope and intercept preserve the units of grey values.
    """
    pydicom = import_extra("pydicom", "mri")

    def make_sequence(**elements: Any) -> list[Any]:
        (dataset := pydicom.Dataset()).update(elements)
        return [dataset]

    def format_decimals(values: Any) -> list[str]:
        return [pydicom.valuerep.format_number_as_ds(float(value)) for value in values]

    picture, geometry = picture.without_ink(), picture.geometry
    (dataset,) = make_sequence(Modality="OT", ConversionType="WSD", BurnedInAnnotation="NO", InstanceNumber=1)
    if picture.channels > 1:
        pages = (replace(picture, stored=plane) for plane in picture.planes())
        planes = np.stack([render_page(page, "DICOM").stored[..., :3] for page in pages])
        dataset.SOPClassUID = pydicom.uid.MultiFrameTrueColorSecondaryCaptureImageStorage
    else:
        low, high = find_value_range(picture)
        whole = picture.dtype.kind in "bui" and high - low < 2**16
        slope, intercept = map(float, format_decimals([1.0 if whole else (high - low) / 65535 or 1.0, low]))
        planes = np.empty((picture.pages, *geometry.shape[-2:]), np.uint16)
        for plane, stored in zip(planes, picture.planes(), strict=True):
            values = np.abs(stored) if picture.dtype.kind == "c" else np.where(picture.is_missing(stored), low, stored)
            plane[:] = quantise((values[..., 0].astype(float) - intercept) / slope, planes.dtype, 1)
        black, white = picture.window or (low, high)
        dataset.SOPClassUID = pydicom.uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
        dataset.RescaleSlope, dataset.RescaleIntercept = format_decimals([slope, intercept])
        dataset.WindowCenter, dataset.WindowWidth = format_decimals([(black + white) / 2, abs(white - black) or 1])
        dataset.update({"RescaleType": "US", "PresentationLUTShape": "IDENTITY", "VOILUTFunction": "LINEAR_EXACT"})
    kind = ("RGB", 8) if picture.channels > 1 else ("MONOCHROME2", 16)
    dataset.set_pixel_data(planes if len(planes) > 1 else planes[0], *kind, generate_instance_uid=False)
    dataset.update(dict.fromkeys(UNKNOWN) | {"NumberOfFrames": len(planes), "ImageType": ["DERIVED", "SECONDARY"]})
    dataset.DerivationDescription = f"torchpdhg {picture.history}"[:1024].strip()
    if len(planes) > 1:
        dataset.FrameIncrementPointer = pydicom.tag.Tag("PageNumberVector")
        dataset.PageNumberVector = list(range(1, len(planes) + 1))
    names = ["StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID"]
    rows, columns = geometry.axes[-2:]
    if rows.unit == columns.unit == "mm":
        dataset.PixelSpacing = format_decimals([rows.step, columns.step])
    if (places := _locate_frames(geometry)) is not None:
        depth, names = geometry.depth(), [*names, "FrameOfReferenceUID"]
        slices = Axis("z", 1) if depth is None else geometry.axes[depth]
        thickness = format_decimals(fill_steps([slices, rows, columns]))[0]
        across, down = columns.direction or (1, 0, 0), rows.direction or (0, 1, 0)
        cosines = format_decimals([*swap_lps_ras(across), *swap_lps_ras(down)])
        dataset.SharedFunctionalGroupsSequence = make_sequence(
            PixelMeasuresSequence=make_sequence(PixelSpacing=dataset.PixelSpacing, SliceThickness=thickness),
            PlaneOrientationSequence=make_sequence(ImageOrientationPatient=cosines),
        )
        dataset.PerFrameFunctionalGroupsSequence = [
            make_sequence(PlanePositionSequence=make_sequence(ImagePositionPatient=format_decimals(place)))[0]
            for place in places
        ]
        # The date of the data, so that the same input gives the same file.
        made = datetime.fromtimestamp(picture.path.stat().st_mtime) if picture.path.exists() else datetime.now()
        dataset.ContentDate, dataset.ContentTime = f"{made:%Y%m%d}", f"{made:%H%M%S}"
        dataset.PositionReferenceIndicator = None
    content = f"{_digest_pixels(dataset)} {geometry} {picture.history}"
    dataset.update({name: pydicom.uid.generate_uid(entropy_srcs=[name, content]) for name in names})
    return dataset


def _digest_pixels(dataset: Any) -> str:
    scale = [dataset.get(keyword) for keyword in ("RescaleSlope", "RescaleIntercept")]
    return f"{hashlib.sha256(dataset.PixelData).hexdigest()} {scale}"


def _locate_frames(geometry: Geometry) -> list[Any] | None:
    """Compute each frame's DICOM ImagePositionPatient, or return None if the geometry does not determine it."""
    depth, (rows, columns) = geometry.depth(), geometry.axes[-2:]
    if not rows.unit == columns.unit == "mm" or geometry.irregular or (depth is None and geometry.origin is None):
        return None
    step = geometry.affine([columns, rows, Axis("z", 1) if depth is None else geometry.axes[depth]])[:3, 2]
    heights = (0 if depth is None else index[depth] for index in np.ndindex(*geometry.shape[:-2]))
    return [swap_lps_ras(np.add(geometry.origin or 0.0, height * step)) for height in heights]
