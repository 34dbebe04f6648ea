"""Runs a plan's jobs and gathers their reports."""

from collections.abc import Generator
from dataclasses import replace

from trnnm_cli.jobs.listener import Listener
from trnnm_cli.jobs.plan import Plan
from trnnm_cli.jobs.pools import Resources
from trnnm_cli.jobs.report import Report
from trnnm_cli.jobs.tasks import run_tasks


def run_plan(plan: Plan, resources: Resources, listener: Listener) -> Generator[Report, None, None]:
    """Yields a report for each job, in the order in which they finish."""
    if not plan.batch and resources.scheduler is None:
        yield plan.jobs[0].run(listener)
        return
    count = len(plan.jobs)
    threads = resources.threads_for(count)
    jobs = [replace(job, recipe=job.recipe.on_threads(threads)) for job in plan.jobs]
    with resources.pool_for(count, listener) as pool:
        yield from run_tasks(jobs, pool, listener)
