"""The codecs that we write, and which of them each container takes."""

from dataclasses import dataclass, field

from trnnm_cli.errors import UsageError
from trnnm_cli.media.options import Encoding
from trnnm_cli.media.video.planes import Layout


@dataclass(frozen=True)
class Codec:
    name: str
    encoder: str
    containers: tuple[str, ...]
    options: dict[str, str] = field(default_factory=dict)
    crf_range: range | None = None
    default_crf: int | None = None
    max_bits: int = 8
    needs_even_size: bool = False
    """When chroma is subsampled."""

    @property
    def is_lossless(self) -> bool:
        return self.name == "ffv1"

    def layout_for(self, source: Layout, height: int, width: int) -> Layout:
        """The source's own layout if the codec is lossless, else the nearest that players decode."""
        if self.is_lossless:
            return source
        if self.name == "prores":
            full = source.alpha or (source.colour != "grey" and not source.is_subsampled)
            return Layout("yuv", 10, source.alpha, (1, 1) if full else (1, 2))
        step = (1, 1) if self.needs_even_size and (height % 2 or width % 2) else (2, 2)
        return Layout("yuv", self.max_bits if source.bits > 8 else 8, False, step)


_MP4 = ("mkv", "mp4", "mov")
CODECS = {
    codec.name: codec
    for codec in (
        Codec("ffv1", "ffv1", ("mkv", "mp4", "avi"), {"g": "1"}),
        Codec("h264", "libx264", (*_MP4, "avi"), {}, range(52), 18, needs_even_size=True),
        Codec("hevc", "libx265", _MP4, {}, range(52), 20, max_bits=10, needs_even_size=True),
        Codec("vp9", "libvpx-vp9", ("mkv", "mp4", "webm"), {"cpu-used": "3", "row-mt": "1"}, range(64), 22),
        Codec("av1", "libsvtav1", ("mkv", "mp4", "webm"), {}, range(1, 64), 24, max_bits=10),
        Codec("prores", "prores_ks", ("mkv", "mov"), {"vendor": "apl0"}),
        Codec("mpeg4", "mpeg4", ("avi",), {"flags": "+qscale", "qmin": "2", "qmax": "2"}),
    )
}
_ALIASES = {"avc": "h264", "x264": "h264", "h265": "hevc", "x265": "hevc"} | {
    codec.encoder: name for name, codec in CODECS.items()
}
_DEFAULTS = {"mkv": "ffv1", "mp4": "h264", "mov": "h264", "avi": "h264", "webm": "vp9"}
_HDR_DEFAULTS = {"mp4": "hevc", "mov": "hevc", "webm": "av1"}  # HDR shows bands at 8 bits.


def choose_codec(format: str, encoding: Encoding, *, hdr: bool) -> Codec:
    default = (_DEFAULTS | _HDR_DEFAULTS if hdr else _DEFAULTS)[format]
    word = default if encoding.codec is None else encoding.codec.lower().replace(".", "")
    codec = CODECS.get(_ALIASES.get(word, word))
    suitable = [name for name, other in CODECS.items() if format in other.containers]
    if codec is None or codec.name not in suitable:
        raise UsageError(
            f"--codec {encoding.codec!r} cannot be written to .{format}; choose from {', '.join(suitable)}"
        )
    if encoding.crf is None:
        return codec
    if codec.crf_range is None:
        rated = ", ".join(name for name in suitable if CODECS[name].crf_range)
        raise UsageError(
            f"--crf does not apply to {codec.name}; leave it out, or give --codec with one of {rated}"
        )
    if encoding.crf not in codec.crf_range:
        raise UsageError(
            f"--crf {encoding.crf} is out of range for {codec.name}; "
            f"give {codec.crf_range[0]} (best) to {codec.crf_range[-1]} (smallest)"
        )
    return codec
