"""What each picture format can hold."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Target:
    label: str
    colours: tuple[str, ...]
    peaks: tuple[int, ...] | None
    """The greatest values of its unsigned depths, rising; None if it takes any number."""
    metadata: tuple[str, ...]
    """The fields of `Metadata` that it keeps."""
    alpha: bool = True
    clips: bool = True
    max_side: int = 2**31 - 1


_PICTURES = ("grey", "rgb")
_PHOTO_METADATA = ("icc", "exif", "xmp", "dpi", "text", "photoshop")

TARGETS = {
    "png": Target("PNG", _PICTURES, (255, 65535), (*_PHOTO_METADATA, "durations"), max_side=1_000_000),
    "jpeg": Target("JPEG", (*_PICTURES, "cmyk"), (255,), _PHOTO_METADATA, False, False, 65500),
    "webp": Target("WebP", ("rgb",), (255,), ("icc", "exif", "xmp", "durations"), max_side=16383),
    "bmp": Target("BMP", _PICTURES, (255,), ("dpi",), clips=False),
    "pnm": Target("PNM", _PICTURES, (255, 65535), ("text",), alpha=False, clips=False),
    "gif": Target("GIF", ("rgb",), (255,), ("icc", "xmp", "text", "durations"), max_side=65535),
    "tiff": Target("TIFF", (*_PICTURES, "cmyk", "bands"), None, _PHOTO_METADATA),
    "npy": Target(".npy", (*_PICTURES, "cmyk", "lab", "yuv", "bands"), None, ()),
}
