"""Reconstruct a study into a BIDS tree. It can be stopped at any time, and one run's failure is that run's alone."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, as_completed
from pathlib import Path

from epitracr.errors import InputError
from epitracr.settings import Settings
from epitracr.study.plan import Run
from epitracr.study.tree import Outcome, Tree, fingerprint
from epitracr.study.worker import Attempt, attempt


def run_batch(
    runs: Sequence[Run], tree: Tree, settings: Settings, pool: Executor, watch: Callable[[Outcome, bool], None]
) -> list[Outcome]:
    """Do the runs that the tree lacks. `watch` hears of each outcome, and whether it is from an earlier batch."""
    outcomes: list[Outcome] = []
    with tree.working() as work:
        try:
            for outcome, earlier in _outcomes(runs, tree, settings, pool, work):
                outcomes.append(outcome)
                watch(outcome, earlier)
        finally:
            tree.write_summary(outcomes)
    return outcomes


def _outcomes(
    runs: Sequence[Run], tree: Tree, settings: Settings, pool: Executor, work: Path
) -> Iterator[tuple[Outcome, bool]]:
    started: dict[Future[Attempt], tuple[Run, str]] = {}
    for run in runs:
        try:
            if run.fault:
                raise InputError(run.fault)
            digest = fingerprint(run, settings)
            outcome = tree.finished(run, digest)
        except (InputError, OSError) as problem:
            yield tree.failure(run, str(problem)), False
            continue
        if outcome:
            yield outcome, True
        else:
            started[pool.submit(attempt, run, settings, work)] = run, digest
    for future in as_completed(started):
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
