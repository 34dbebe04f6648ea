"""Restore missing stripes and pixels in images and videos.

What `__all__` lists is public; every submodule is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from trnnm_cli.errors import InputError, OutputError, TrnnmError, UsageError
from trnnm_cli.version import __version__

if TYPE_CHECKING:
    from trnnm_cli.api import FileResult, complete, destripe, detect, inpaint, inpaint_file
    from trnnm_cli.jobs.array_masks import Detection
    from trnnm_cli.jobs.arrays import Result

__all__ = [
    "Detection",
    "FileResult",
    "InputError",
    "OutputError",
    "Result",
    "TrnnmError",
    "UsageError",
    "__version__",
    "complete",
    "destripe",
    "detect",
    "inpaint",
    "inpaint_file",
]


def __getattr__(name: str) -> Any:
    """Loads the functions on first use, so that the command line starts without numpy."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.api"), name)


def __dir__() -> list[str]:
    return __all__
