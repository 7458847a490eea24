"""A worker that is a thread. It serves everywhere, but threads take turns at all that Python itself does."""

from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

from epitracr.chain.groups import Done, Groups, Lesson, Name, Task

_Output = TypeVar("_Output")


class ThreadWorker(Generic[_Output]):
    """Does the tasks of its groups in order."""

    def __init__(self, groups: Groups[_Output]) -> None:
        self._groups = groups
        self._own, self._spare = ThreadPoolExecutor(1, "correct"), ThreadPoolExecutor(1, "transform")

    def submit(self, task: Task) -> Future[Done[_Output]]:
        early = self._spare.submit(self._groups.ahead, task) if task.split else None
        return self._own.submit(lambda: self._groups.run(task, early.result() if early else None))

    def learn(self, name: Name, lesson: Lesson) -> None:
        self._groups.learn(name, lesson)

    def close(self) -> None:
        self._groups.close()
        for pool in (self._own, self._spare):
            pool.shutdown(wait=False, cancel_futures=True)
