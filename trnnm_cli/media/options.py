"""The names of formats and the settings for reading and writing. Cheap to import."""

from dataclasses import dataclass

from trnnm_cli.errors import InputError

FORMATS: dict[str, tuple[str, ...]] = {
    "png": (".png", ".apng"),
    "jpeg": (".jpg", ".jpeg", ".jpe", ".jfif"),
    "webp": (".webp",),
    "bmp": (".bmp",),
    "pnm": (".pnm", ".ppm", ".pgm", ".pbm"),
    "gif": (".gif",),
    "tiff": (".tif", ".tiff", ".btf"),
    "npy": (".npy",),
    "mkv": (".mkv",),
    "mp4": (".mp4", ".m4v"),
    "mov": (".mov",),
    "avi": (".avi",),
    "webm": (".webm",),
    "sequence": (),
}
"""Each format's extensions, the usual one first. A sequence is a folder of frames."""

VIDEO_FORMATS = frozenset({"mkv", "mp4", "mov", "avi", "webm"})

MAX_PIXELS = 1_000_000_000
MAX_SAMPLES = 4_000_000_000
MAX_CHANNELS = 4096
MAX_SIDE = 1_000_000
MAX_FRAMES = 10_000_000
MAX_UNBACKED_BYTES = 128_000_000


def format_named(text: str) -> str | None:
    """The format that a name or an extension such as "jpeg", "jpg" or ".JPG" stands for."""
    word = text.lower().removeprefix(".")
    return next((name for name, endings in FORMATS.items() if word == name or f".{word}" in endings), None)


@dataclass(frozen=True)
class Limits:
    """Bounds on the sizes that a header may declare, so that a bad one cannot exhaust memory."""

    scale: float = 1.0
    """Multiplies every limit."""

    def check(self, name: str, height: int, width: int, channels: int, frames: int = 1) -> None:
        if min(height, width, channels, frames) < 1:
            raise InputError(f"{name} holds no samples; check that it was saved completely")
        for count, limit, unit in (
            (height * width, MAX_PIXELS, f"pixels ({width}×{height})"),
            (max(height, width), MAX_SIDE, "pixels on one side"),
            (channels, MAX_CHANNELS, "bands"),
            (height * width * channels, MAX_SAMPLES, "samples in a frame"),
            (frames, MAX_FRAMES, "frames"),
        ):
            if count > limit * self.scale:
                raise InputError(
                    f"{name} declares {count:,} {unit}, over the limit of {int(limit * self.scale):,}; "
                    f"if that is right, pass --limit-scale {-(-count // limit)}"
                )

    def check_backing(self, name: str, declared: int, most: int) -> None:
        """Refuses a frame of `declared` bytes from a file that can expand to `most`, unless it is small."""
        limit = max(most, MAX_UNBACKED_BYTES)
        if declared > limit * max(self.scale, 1):
            raise InputError(
                f"{name} declares {declared // 10**6:,} MB of samples but is too small to hold them; "
                f"get a complete copy, or if it is one, pass --limit-scale {-(-declared // limit)}"
            )


@dataclass(frozen=True)
class Encoding:
    """The user's choices for video output."""

    codec: str | None = None
    crf: int | None = None
