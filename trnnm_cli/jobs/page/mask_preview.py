"""Makes the preview of `trnnm mask`."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from PIL import Image

from trnnm_cli.jobs.destinations import Destination
from trnnm_cli.jobs.file_run import FileRun
from trnnm_cli.jobs.job import Options
from trnnm_cli.jobs.media_io import Output
from trnnm_cli.jobs.page.document import draft_page
from trnnm_cli.jobs.page.recorder import MISSING, Budget, Recorder
from trnnm_cli.jobs.page.viewer import write_look
from trnnm_cli.jobs.preview import LARGEST_SIDE, side_by_side
from trnnm_cli.masks.damage_log import DamageLog
from trnnm_cli.media.formats import Encoding
from trnnm_cli.media.source import Source
from trnnm_cli.pipeline.sinks import Coverage

MASK_COLOUR = (255, 40, 200)


class MaskPreview:
    """The page, or a picture of the input beside itself with the mask on it."""

    def __init__(self, destination: Destination, run: FileRun, options: Options, stack: ExitStack) -> None:
        self._options = options
        self._picture = None if destination.format == "html" else Output(destination, None, Encoding(), stack)
        self.draft = self._picture.draft if self._picture else draft_page(destination.path, stack)
        budget = Budget(side=LARGEST_SIDE, frames=(1, 1)) if self._picture else Budget()
        self.recorder = Recorder(run, budget)

    def write(self, input: Path, log: DamageLog, coverage: Coverage, warnings: list[str]) -> None:
        if self._picture:
            sheet = self._sheet()
            self._picture.write(sheet, sheet.frames())
            return
        report = {
            "height": self.recorder.source.height,
            "width": self.recorder.source.width,
            "frames": self.recorder.frame_count,
            "found": log.found,
            "damage": log.entries(),
            "missing_rate": coverage.missing_rate,
            "samples": coverage.samples,
            "unfilled": coverage.excluded,
            "warnings": warnings,
        }
        # These were the mask's and the damaged file's, and the page's command makes neither.
        options = replace(self._options, format=None, encoding=Encoding())
        write_look(self.draft, self.recorder, input, options, {"preview": self.draft.destination}, report)

    def _sheet(self) -> Source:
        (picture,), shown = self.recorder.pictures(), self.recorder.most_damaged
        marked = picture.copy()
        marked.paste(MASK_COLOUR, mask=Image.fromarray(shown.state == MISSING))
        label = f"input, frame {shown.index}" if self.recorder.source.is_clip else "input"
        return side_by_side([(label, picture), ("missing", marked)])
