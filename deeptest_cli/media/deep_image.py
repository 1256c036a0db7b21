"""Images of more than 8 bits a channel, at full depth. Pillow would cut colour ones down to 8."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from deeptest_cli.arrays import Array
from deeptest_cli.errors import missing_extra

from .contract import Unreadable

MOST_PIXELS = 250_000_000

for _library in ("tifffile", "imagecodecs", "pydicom"):
    logging.getLogger(_library).setLevel(logging.CRITICAL)


@dataclass(frozen=True)
class Samples:
    values: Array
    """Height × width, with a last axis for colour or alpha."""
    format: str
    bits: int
    white: float | None
    """The largest value of an integer type."""
    frames: int = 1
    orientation: int = 1
    alpha: bool = False
    inverted: bool = False
    window: tuple[float, float] | None = None
    """The range to show, where the file names one."""
    profile: bytes | None = None
    notes: tuple[str, ...] = ()


def check_size(width: int, height: int, channels: int = 1) -> None:
    if width * height * max(channels / 4, 1) > MOST_PIXELS:
        raise Unreadable(
            f"{width:,} × {height:,} pixels is over the limit of {MOST_PIXELS // 10**6} megapixels; "
            "cut it into tiles or shrink it"
        )


def read_deep_png(path: Path, header: Any) -> Samples:
    import imagecodecs

    values = imagecodecs.png_decode(path.read_bytes())
    return Samples(
        values,
        "PNG",
        16,
        65535,
        getattr(header, "n_frames", 1),
        header.getexif().get(0x0112, 1),
        alpha=values.ndim == 3 and values.shape[2] in (2, 4),
        profile=header.info.get("icc_profile"),
    )


def read_deep_tiff(path: Path) -> Samples | None:
    """The first page, or None for an ordinary 8-bit TIFF, which Pillow reads."""
    import tifffile

    with path.open("rb") as file, tifffile.TiffFile(file) as tiff:
        page = tiff.pages.first
        check_size(page.imagewidth, page.imagelength, page.samplesperpixel * page.imagedepth)
        if max(np.add(page.dataoffsets, page.databytecounts), default=0) > tiff.filehandle.size:
            raise Unreadable("the file is truncated")
        colours = {0: 1, 1: 1, 2: 3, 5: 4}.get(int(page.photometric))
        alpha = bool(page.extrasamples) and int(page.extrasamples[0]) in (1, 2)
        channels = page.samplesperpixel - alpha
        if colours is None or (page.bitspersample <= 8 and page.dtype.kind != "i" and channels == colours):
            return None
        if page.dtype.kind == "c":
            raise Unreadable("complex pixels are not a picture; save the magnitude")
        stack = page.asarray(squeeze=False)  # separate planes, depth, height, width, interleaved samples
        values = np.moveaxis(stack[:, 0], 0, 2).reshape(page.imagelength, page.imagewidth, -1)
        white = None if page.dtype.kind == "f" else 2 ** (page.bitspersample - (page.dtype.kind == "i")) - 1
        notes: tuple[str, ...] = ()
        if colours == 4:
            ink = 1 - values[..., :4] / (white or 1)
            values, alpha = ink[..., :3] * ink[..., 3:] * (white or 1), False
        elif channels not in (1, 3):
            notes = ("The first channels of a multi-channel TIFF were read as red, green and blue",)
            values = np.dstack([values[..., : min(channels, 3)], np.zeros_like(values[..., :1])])[..., :3]
            alpha = False
        return Samples(
            values,
            "TIFF",
            page.bitspersample,
            white,
            max(len(tiff.pages), page.imagedepth),
            int(page.tags.valueof("Orientation", 1)),
            alpha,
            # A float has no largest value to count down from; there the tag is a writer's default.
            inverted=int(page.photometric) == 0 and white is not None,
            profile=None if colours == 4 else page.tags.valueof("InterColorProfile"),
            notes=notes,
        )


def read_dicom(path: Path) -> Samples:
    """The first frame, in the modality's units, with the first display window that the file gives."""
    try:
        import pydicom
        from pydicom import pixels
    except ImportError:
        raise Unreadable(missing_extra("dicom", "reading DICOM")) from None

    header = pydicom.dcmread(path, stop_before_pixels=True)
    if "Rows" not in header:
        raise Unreadable("this DICOM file holds no image")
    check_size(header.Columns, header.Rows)
    values = pixels.pixel_array(path, index=0)
    bits = int(header.get("BitsStored", header.BitsAllocated))
    signed = header.get("PixelRepresentation") == 1
    ends = np.array([-(2 ** (bits - 1)), 2 ** (bits - 1) - 1] if signed else [0, 2**bits - 1])
    white = None if values.dtype.kind == "f" else float(ends[1])
    window = None
    if header.PhotometricInterpretation == "PALETTE COLOR":
        values = pixels.apply_color_lut(values, header)
        white = float(np.iinfo(values.dtype).max)
    elif values.ndim == 2:
        values = pixels.apply_modality_lut(values, header)
        if header.get("WindowCenter") is not None and header.get("WindowWidth") is not None:
            centre, width = (float(np.ravel(header.get(key))[0]) for key in ("WindowCenter", "WindowWidth"))
            window = (centre - width / 2, centre + width / 2 - 1) if width > 1 else None
        elif header.get("VOILUTSequence"):
            values = pixels.apply_voi_lut(values.astype(np.int64), header)
            white = 2.0 ** header.VOILUTSequence[0].LUTDescriptor[2] - 1
        elif white is not None:
            white = float(pixels.apply_modality_lut(ends, header).max())
    frames = int(header.get("NumberOfFrames") or 1)
    inverted = header.PhotometricInterpretation == "MONOCHROME1"
    return Samples(values, "DICOM", bits, white, frames, inverted=inverted, window=window)
