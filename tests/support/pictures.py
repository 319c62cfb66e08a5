"""Writers for the image formats that need more than one call."""

import struct
import zlib

import pydicom


def png_chunk(kind, data):
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def write_dicom(path, pixels, **tags):
    """A 12-bit CT slice."""
    dataset = pydicom.Dataset()
    dataset.set_pixel_data(pixels, "MONOCHROME2", 12, generate_instance_uid=False)
    defaults = {
        "SOPClassUID": pydicom.uid.CTImageStorage,
        "SOPInstanceUID": f"1.2.3.{zlib.crc32(path.name.encode())}",
        "SeriesInstanceUID": "1.2.3",
        "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"],
        "PixelSpacing": [0.5, 0.25],
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "ImagePositionPatient": [0, 0, 0],
        "RescaleSlope": 1,
        "RescaleIntercept": -1024,
    }
    dataset.update(defaults | tags)
    dataset.save_as(path, enforce_file_format=True)
