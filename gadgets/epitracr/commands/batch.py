"""`epitracr batch`."""

from collections import Counter
from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from epitracr.commands.display import say
from epitracr.commands.options import ChainOptions, bundled
from epitracr.errors import UsageError


@bundled
def batch(
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="INPUT...",
            help="Scans named like sub-01_task-rest_run-1.h5, folders of them, or a .tsv or .csv table with the "
            "columns file, subject and task, and optionally session, run, suffix, reference and noise.",
            readable=False,
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FOLDER", help="The top of the BIDS tree.")],
    chain: ChainOptions,
    task: Annotated[str | None, typer.Option(metavar="LABEL", help="The task of runs that name none.")] = None,
    jobs: Annotated[
        int | None, typer.Option("--jobs", "-j", min=1, metavar="N", help="Runs at once. By default one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Redo finished runs, and replace files that no batch made.")
    ] = False,
) -> None:
    """Reconstruct many runs into a BIDS tree. Run it again to resume."""
    settings, host = chain.settings(), chain.host()
    if jobs and scheduler:
        raise UsageError("--jobs is for this machine. On a cluster, each worker takes one run for each of its threads.")
    if output.exists() and not output.is_dir():
        raise UsageError(f"{output} is a file. Name a folder for the study.")

    from epitracr.study.batch import run_batch
    from epitracr.study.plan import plan
    from epitracr.study.pool import dask_pool, local_pool
    from epitracr.study.tree import Outcome, Tree

    runs, tree, numbers = plan(inputs, task), Tree(output.resolve(), overwrite=overwrite), count(1)

    def show(outcome: Outcome, earlier: bool) -> None:
        state = f"{outcome.status}{' earlier' if earlier else ''}"
        verdict = f" Verdict: {outcome.verdict}." if outcome.verdict else ""
        say(f"[{next(numbers)}/{len(runs)}] {outcome.run or outcome.file}: {state}.{verdict} {outcome.message}".strip())

    with dask_pool(scheduler) if scheduler else local_pool(jobs, host.workers) as pool:
        statuses = Counter(outcome.status for outcome in run_batch(runs, tree, settings, host, pool, show))
    say(f"{', '.join(f'{number} {status}' for status, number in statuses.items())}. Summary: {tree.summary}")
    if statuses["done"] < len(runs):
        raise typer.Exit(1)
