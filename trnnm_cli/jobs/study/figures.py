"""A study's sheet of restorations and its two plots, as PNG files."""

import io
import logging
from itertools import cycle

from PIL import Image

from trnnm_cli.jobs.steps.sheet import Panel, draw_sheet
from trnnm_cli.jobs.study.results import Mean, Results
from trnnm_cli.jobs.study.trial import Key

MOST_COLUMNS = 7
MARKERS = "osD^vP*X"


def sheet(results: Results, keys: list[Key]) -> bytes:
    """For each missing rate: the original, the damage and every method's restoration."""
    rows: list[list[Panel]] = []
    for rate in dict.fromkeys(key.missing_rate for key in keys):
        shown = results.means(key for key in keys if key.missing_rate == rate)
        files = [
            ("original", results.picture("original", shown[0].key)),
            (f"{float(rate) * 100:g}% missing", results.picture("damaged", shown[0].key)),
            *((f"{one.key.label}, RSE {one.rse:.3g}", results.picture("restored", one.key)) for one in shown),
        ]
        panels = [(label, Image.open(io.BytesIO(path.read_bytes()))) for label, path in files]
        rows += [[*panels[start : start + MOST_COLUMNS]] for start in range(0, len(panels), MOST_COLUMNS)]
    file = io.BytesIO()
    draw_sheet(rows).save(file, "png")
    return file.getvalue()


def by_step(means: list[Mean]) -> list[Mean]:
    return [mean for mean in means if mean.key.d]


def by_method(means: list[Mean]) -> list[Mean]:
    """As in the paper, the largest d stands for its method."""
    largest = max((mean.key.d for mean in by_step(means)), key=int, default="")
    return [mean for mean in means if mean.key.d in ("", largest)]


def plot(means: list[Mean], title: str) -> bytes:
    """RSE against the missing rate, a line for each label. Raises ImportError without matplotlib."""
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    axes = figure.subplots()
    for label, marker in zip(dict.fromkeys(mean.key.label for mean in means), cycle(MARKERS)):
        line = [mean for mean in means if mean.key.label == label]
        rates, errors = [float(mean.key.missing_rate) for mean in line], [mean.rse for mean in line]
        axes.errorbar(
            rates, errors, [mean.spread or 0 for mean in line], marker=marker, capsize=3, label=label
        )
    axes.set(title=title, xlabel="missing rate", ylabel="RSE (mean and standard deviation)", ylim=0)
    axes.set_xticks(sorted({float(mean.key.missing_rate) for mean in means}))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=150)
    return file.getvalue()
