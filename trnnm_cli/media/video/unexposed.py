"""What PyAV does not tell about a video track, taken from the ffmpeg program's description of it."""

import re
from dataclasses import replace

from trnnm_cli.media.video.ffmpeg import run_ffmpeg
from trnnm_cli.media.video.plan import Plan
from trnnm_cli.media.video.reader import VideoSource

_SITING = re.compile(r"[( ](left|center|topleft|top|bottomleft|bottom)\)")


def with_unexposed(plan: Plan, source: VideoSource) -> Plan:
    """Adds where the chroma samples sit, and a note if the container crops the frames."""
    with run_ffmpeg("-v", "verbose", *source.as_input()) as run:
        sections = run.wait().split("\n  Stream #0:")[1:]
    section = next((text for text in sections if re.match(rf"{source.stream_index}\D", text)), "")
    siting = _SITING.search(section.partition("\n")[0])
    if siting and plan.layout.is_subsampled:
        plan = replace(plan, chroma_siting=siting[1])
    if "Frame cropping:" in section:
        note = "the container's crop is not kept, so players show the whole frame"
        plan = replace(plan, notes=(*plan.notes, note))
    return plan
