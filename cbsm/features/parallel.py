"""Independent jobs, spread over the machine's cores."""

from collections.abc import Callable, Sequence
from typing import TypeVar

JobT = TypeVar("JobT")
ResultT = TypeVar("ResultT")


def in_parallel(
    work: Callable[[JobT], ResultT],
    jobs: Sequence[JobT],
    workers: int | None,
    done: Callable[[], None],
) -> list[ResultT]:
    """The results in order. `workers` defaults to a process for each core."""
    from joblib import Parallel, cpu_count, delayed

    count = max(1, min(workers or cpu_count(), len(jobs)))
    results = []
    for result in Parallel(count, return_as="generator", batch_size=1)(map(delayed(work), jobs)):
        results.append(result)
        done()
    return results
