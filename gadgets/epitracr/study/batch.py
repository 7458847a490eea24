"""Reconstruct a study into a BIDS tree. It can be stopped at any time, and one run's failure is that run's alone."""

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path

from epitracr.chain.host import Host
from epitracr.errors import InputError
from epitracr.settings import Settings
from epitracr.study.plan import Run
from epitracr.study.pool import Pool
from epitracr.study.tree import Outcome, Tree, fingerprint
from epitracr.study.worker import Attempt, attempt


def run_batch(
    runs: Sequence[Run], tree: Tree, settings: Settings, host: Host, pool: Pool, watch: Callable[[Outcome, bool], None]
) -> list[Outcome]:
    """Do the runs that the tree lacks. `watch` hears of each outcome, and whether it is from an earlier batch."""
    outcomes: list[Outcome] = []
    with tree.working() as work:
        try:
            for outcome, earlier in _outcomes(runs, tree, settings, host, pool, work):
                outcomes.append(outcome)
                watch(outcome, earlier)
        finally:
            tree.write_summary(outcomes)
            for warning in tree.link_field_maps():
                logging.getLogger(__name__).warning(warning)
    return outcomes


def _outcomes(
    runs: Sequence[Run], tree: Tree, settings: Settings, host: Host, pool: Pool, work: Path
) -> Iterator[tuple[Outcome, bool]]:
    due: list[tuple[Run, str]] = []
    for run in runs:
        try:
            if run.fault:
                raise InputError(run.fault)
            digest = fingerprint(run, settings, host)
            outcome = tree.finished(run, digest)
        except (InputError, OSError) as problem:
            yield tree.failure(run, str(problem)), False
            continue
        if outcome:
            yield outcome, True
        else:
            due.append((run, digest))
    host = replace(host, workers=host.workers or pool.cores_for_each(len(due)))
    started = {pool.executor.submit(attempt, run, settings, host, work): (run, digest) for run, digest in due}
    for future in pool.as_completed(started):
        yield _collect(future, *started[future], tree), False


def _collect(future: Future[Attempt], run: Run, digest: str, tree: Tree) -> Outcome:
    try:
        made = future.result()
        if made.error:
            return tree.failure(run, f"{made.error} What it left is in {tree.set_aside(run, made)}.")
        return tree.publish(run, digest, made)
    except (InputError, OSError) as problem:
        return tree.failure(run, str(problem))
    except Exception as problem:  # Whatever a cluster does to one run, the others go on.
        return tree.failure(run, f"The cluster gave up on this run ({problem!r}). Run the batch again.")
