"""What the tests share: the sample files and the command as a subprocess."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from PIL import Image

ROOT = Path(__file__).resolve().parent.parent
SAMPLES = ROOT / "sample_data"
COMMAND = [sys.executable, "-m", "trnnm_cli"]


def photo(name="astronaut", size=None):
    """A sample photo as (H, W, 3) uint8; `size` takes a (height, width) crop from its middle."""
    with Image.open(SAMPLES / f"{name}.png") as image:
        samples = np.array(image)
    if size is None:
        return samples
    top, left = ((whole - part) // 2 for whole, part in zip(samples.shape, size, strict=False))
    return samples[top : top + size[0], left : left + size[1]].copy()


def trnnm(*arguments, status=0, **options):
    """Runs the command and checks its exit status. Stdout is bytes, stderr text."""
    run = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, timeout=180, **options)
    run.stderr = run.stderr.decode(errors="replace")
    assert run.returncode == status, run.stderr
    assert "Traceback" not in run.stderr
    return run
