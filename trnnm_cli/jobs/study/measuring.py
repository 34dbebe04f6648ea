"""Runs a trial."""

import io
from contextlib import ExitStack

import numpy as np

from trnnm_cli.errors import InputError
from trnnm_cli.frames import Gaps, Traits
from trnnm_cli.jobs.files.reading import open_source
from trnnm_cli.jobs.listener import Listener
from trnnm_cli.jobs.steps.preview import pictures_of
from trnnm_cli.jobs.steps.restoration import Restoration
from trnnm_cli.jobs.steps.sheet import fitted
from trnnm_cli.jobs.study.trial import Measurement, Trial
from trnnm_cli.restore.restorer import Restorer
from trnnm_cli.restore.settings import OPTIONS_OF, Method, Settings

LARGEST_SIDE = 512
_warm: set[Method] = set()


def measure(trial: Trial, listener: Listener) -> Measurement:
    _warm_up(trial.recipe.settings.method, listener)
    with ExitStack() as stack:
        source = open_source(trial.input, trial.recipe.limits, stack)
        restoration = Restoration(source, trial.recipe, listener, stack)
        for _ in restoration.frames("npy"):
            pass
    if not restoration.coverage.missing_rate:
        raise InputError("that share of so small an input is nothing; raise --missing-rate")
    if restoration.scores["rse"] is None:
        raise InputError("an input of zeros has no relative error; compare on another")
    details = restoration.restorer.outcome.details
    figures = {
        **restoration.scores,
        "seconds": round(restoration.seconds, 3),
        "iterations": details.get("iterations"),
        "converged": details.get("converged"),
    }
    pictures = {}
    for name, picture in pictures_of(restoration).items() if trial.illustrated else ():
        file = io.BytesIO()
        fitted(picture, LARGEST_SIDE).save(file, "png")
        pictures[name] = file.getvalue()
    return Measurement(trial.key, figures, pictures)


def _warm_up(method: Method, listener: Listener) -> None:
    """Loads and compiles a method on a tiny picture, so that its first trial is timed like the others."""
    if method in _warm:
        return
    settings = Settings(method, estimate=False, max_iter=1 if "max_iter" in OPTIONS_OF[method] else None)
    samples = np.random.default_rng(0).integers(0, 256, (24, 24, 3), np.uint8)
    missing = np.eye(24, dtype=bool)[..., None]
    restorer = Restorer(settings.resolved(), Traits("rgb", value_range=(0, 255)), on_notice=listener.notice)
    list(restorer.restore([((samples,), Gaps((missing,), (np.zeros_like(missing),)))]))
    _warm.add(method)
