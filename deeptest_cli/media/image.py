"""Images, read as a viewer shows them: upright, in sRGB, on a plain background."""

import io
import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, UnidentifiedImageError

from deeptest_cli.arrays import Array
from deeptest_cli.errors import missing_extra

from . import deep_image, intensity
from .contract import Meta, ReadOptions, Unreadable, decoding, head_of
from .deep_image import Samples, check_size
from .formats import HEIF_BRANDS, is_dicom
from .look import look_of

# Pillow can open more, but some of its formats start other programs.
PILLOW_FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "GIF", "BMP", "AVIF", "JPEG2000", "PPM", "HEIF")
BACKGROUNDS = {"white": 1.0, "black": 0.0, "none": None}
FRAMES_NOTE = "Only the first frame or page was read"
_ORIENTATION = 0x0112
_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_STANDARD_LUMINANCE_SUM = 3688  # of the table in Annex K of the JPEG standard, which is quality 50

Image.MAX_IMAGE_PIXELS = None  # check_size applies a higher limit, with a clearer message
warnings.filterwarnings("ignore", module=r"PIL\.")


@dataclass(frozen=True)
class Picture:
    planes: tuple[Image.Image, ...]
    """One 8-bit image, or a float plane from 0 to 1 for each channel of a deeper one."""
    meta: Meta
    notes: tuple[str, ...]

    def pixels(self, size: tuple[int, int] | None = None) -> Array:
        """float32 from 0 to 1, height × width × 3, resized (bilinear, no crop) if a size is given."""
        planes = [plane.resize(size, Image.Resampling.BILINEAR) if size else plane for plane in self.planes]
        if planes[0].mode == "F":
            values = np.dstack([np.asarray(plane) for plane in planes])
        else:
            values = np.atleast_3d(np.asarray(planes[0], np.float32)) / 255
        return np.broadcast_to(values, (*values.shape[:2], 3))

    def grey(self, size: int) -> Array:
        """float32 luminance from 0 to 1, size × size."""
        if self.planes[0].mode == "F":
            return self.pixels((size, size)) @ np.array([0.299, 0.587, 0.114], np.float32)
        small = self.planes[0].convert("L").resize((size, size), Image.Resampling.BILINEAR)
        return np.asarray(small, np.float32) / 255


def read(path: Path, options: ReadOptions) -> Picture:
    head = head_of(path)
    with decoding("image"):
        if is_dicom(head):
            return _from_samples(deep_image.read_dicom(path), options)
        if head[:2] in (b"II", b"MM") and (samples := deep_image.read_deep_tiff(path)):
            return _from_samples(samples, options)
        if head[4:8] == b"ftyp" and head[8:12] in HEIF_BRANDS:
            _register_heif()
        with path.open("rb") as file:
            try:
                image = Image.open(file, formats=_formats())
            except UnidentifiedImageError:
                raise Unreadable("not an image in a known format, or its header is damaged") from None
            check_size(*image.size)
            if image.format == "PNG" and head[24] == 16:
                return _from_samples(deep_image.read_deep_png(path, image), options)
            return _from_pillow(image, options)


def _formats() -> list[str]:
    Image.init()
    return [name for name in PILLOW_FORMATS if name in Image.OPEN]


@lru_cache(maxsize=1)
def _register_heif() -> None:
    try:
        import pillow_heif
    except ImportError:
        raise Unreadable(missing_extra("heic", "reading HEIC")) from None
    pillow_heif.register_heif_opener()


def _from_pillow(image: Image.Image, options: ReadOptions) -> Picture:
    # A phone's JPEG with a depth map attached opens as MPO. It is one photo.
    name = "JPEG" if image.format == "MPO" else str(image.format)
    frames = 1 if name == "JPEG" else getattr(image, "n_frames", 1)
    image.load()
    orientation = image.getexif().get(_ORIENTATION, 1)
    if image.mode.startswith(("I", "F")):
        bits, white = (32, None) if image.mode == "F" else (16, 65535)
        return _from_samples(Samples(np.asarray(image), name, bits, white, frames, orientation), options)

    bits = 1 if image.mode == "1" else image.info.get("bit_depth", 8)
    meta: Meta = {"format": name, "bit_depth": bits}
    if tables := getattr(image, "quantization", None):
        meta["jpeg_quality"] = _jpeg_quality(sum(tables[min(tables)]))
    notes = [FRAMES_NOTE] if frames > 1 else []
    alpha = None
    profile = image.info.get("icc_profile")
    if image.has_transparency_data:
        grey = image.mode in ("1", "L", "LA")
        image = image.convert("RGBA")
        alpha = image.getchannel("A")
        image = image.convert("L" if grey else "RGB")
    image = _to_srgb(image, profile, notes)
    if options.intensity != "auto":
        values = np.asarray(image)
        scaled = intensity.rescale(values, *intensity.limits(values, options.intensity))
        image = Image.fromarray(np.round(scaled * 255).astype(np.uint8))
    if alpha is not None and BACKGROUNDS[options.background] is not None:
        image = Image.composite(image, Image.new(image.mode, image.size, options.background), alpha)
    return _upright([image], orientation, meta, notes)


def _from_samples(samples: Samples, options: ReadOptions) -> Picture:
    values, non_finite = intensity.zero_non_finite(np.atleast_3d(samples.values))
    notes = [*samples.notes, *([FRAMES_NOTE] if samples.frames > 1 else [])]
    if non_finite:
        notes.append("NaN or infinite pixels were counted as 0")
    colour = values[..., :-1] if samples.alpha else values
    scaled = intensity.rescale(colour, *_limits(samples, colour, options.intensity, notes))
    if samples.inverted:
        scaled = 1 - scaled
    if samples.profile and not _is_srgb(samples.profile):
        eight_bit = Image.fromarray(_eight_bit(scaled))
        scaled = np.atleast_3d(np.asarray(_to_srgb(eight_bit, samples.profile, notes), np.float32)) / 255
    if samples.alpha and (background := BACKGROUNDS[options.background]) is not None:
        opacity = intensity.rescale(values[..., -1:], 0, samples.white or 1)
        scaled = scaled * opacity + background * (1 - opacity)

    # A deep copy of an 8-bit picture takes the 8-bit path, so that the two give the same features.
    rounded = _eight_bit(scaled)
    if np.abs(np.atleast_3d(rounded) - scaled * 255).max() < 1e-3:
        planes = [Image.fromarray(rounded)]
    else:
        planes = [Image.fromarray(np.ascontiguousarray(plane)) for plane in np.moveaxis(scaled, 2, 0)]
    return _upright(planes, samples.orientation, {"format": samples.format, "bit_depth": samples.bits}, notes)


def _eight_bit(scaled: Array) -> Array:
    rounded = np.round(scaled * 255).astype(np.uint8)
    return rounded[..., 0] if rounded.shape[2] == 1 else rounded


def _limits(samples: Samples, values: Array, rule: str, notes: list[str]) -> tuple[float, float]:
    if rule != "auto":
        return intensity.limits(values, rule)
    if samples.window:
        return samples.window
    white = samples.white or 1.0
    low, high = float(values.min()), float(values.max())
    if low < -1e-3 * white or high > 1.001 * white:
        notes.append(
            "Values lay outside the type's usual range, so each such image was stretched from its minimum to "
            "its maximum (--intensity LOW:HIGH sets one scale for all)"
        )
        return low, high
    if 0 < high < white / 8:
        notes.append(
            "The image is nearly black on its type's full range (for 12-bit data pass --intensity 0:4095, "
            "or --intensity percentile)"
        )
    return 0, white


def _upright(planes: list[Image.Image], orientation: int, meta: Meta, notes: list[str]) -> Picture:
    if orientation in _TURNS:
        planes = [plane.transpose(_TURNS[orientation]) for plane in planes]
    width, height = planes[0].size
    grey = planes[len(planes) // 2]
    levels = grey.resize((min(width, 128), min(height, 128)), Image.Resampling.NEAREST).convert("F")
    seen: Meta = {
        "width": width,
        "height": height,
        "look": look_of(grey),
        "grey_levels": len(np.unique(np.asarray(levels))),
    }
    return Picture(tuple(planes), {**meta, **seen}, tuple(notes))


def _to_srgb(image: Image.Image, profile: bytes | None, notes: list[str]) -> Image.Image:
    """An RGB or grey image in sRGB."""
    from PIL import ImageCms

    if image.mode == "LAB":
        return ImageCms.applyTransform(image, _transform(None, "LAB")) or image
    if image.mode not in ("RGB", "L", "CMYK"):
        image = image.convert("L" if image.mode == "1" else "RGB")
    if profile and not _is_srgb(profile):
        try:
            return ImageCms.applyTransform(image, _transform(profile, image.mode)) or image
        except (ImageCms.PyCMSError, OSError):
            notes.append("A colour profile that is damaged or does not fit the image was ignored")
    return image.convert("RGB") if image.mode == "CMYK" else image


@lru_cache(maxsize=16)
def _is_srgb(profile: bytes) -> bool:
    from PIL import ImageCms

    try:
        description = ImageCms.ImageCmsProfile(io.BytesIO(profile)).profile.profile_description or ""
    except OSError:
        return False
    return description.startswith("sRGB") and "linear" not in description.lower()


@lru_cache(maxsize=16)
def _transform(profile: bytes | None, mode: str) -> Any:
    from PIL import ImageCms

    source: Any = ImageCms.ImageCmsProfile(io.BytesIO(profile)) if profile else ImageCms.createProfile("LAB")
    # Without its one-pixel cache, a transform can be shared between threads.
    return ImageCms.buildTransform(source, ImageCms.createProfile("sRGB"), mode, "RGB", flags=ImageCms.Flags.NOCACHE)


def _jpeg_quality(table_sum: int) -> int:
    """The libjpeg quality setting whose luminance table is about this coarse."""
    percent = 100 * table_sum / _STANDARD_LUMINANCE_SUM
    return round(100 - percent / 2 if percent <= 100 else 5000 / percent)
