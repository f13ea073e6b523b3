"""The time limit of one step. Solvers at any depth look at it between their iterations."""

import gc
import math
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

from mpi4py import MPI

from mpc_fenicsx.parallel import anywhere


class Late(Exception):
    """The time is up. It is raised on every rank at the same place."""


class Deadline:
    """Starts the clock, and keeps the latest `answer` that a solver has offered.

    Nothing is interrupted before there is one, unless the caller has another plan.
    """

    def __init__(self, comm: MPI.Comm, seconds: float | None) -> None:
        self._comm, self._end = comm, time.perf_counter() + (seconds or math.inf)
        self._has_fallback, self._takes_answers = False, True
        self.answer: Any = None

    @contextmanager
    def running(self) -> Iterator[None]:
        token = _running.set(self)
        try:
            yield
        finally:
            _running.reset(token)

    def allow_no_answer(self) -> None:
        self._has_fallback = True

    def keep(self, answer: Any) -> None:
        if self._takes_answers:
            self.answer = answer

    @contextmanager
    def taking_no_answers(self) -> Iterator[None]:
        before, self._takes_answers = self._takes_answers, False
        try:
            yield
        finally:
            self._takes_answers = before

    def is_over(self) -> bool:
        if self._end == math.inf or not (self._has_fallback or self.answer is not None):
            return False
        return anywhere(self._comm, time.perf_counter() > self._end)


_running: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


def undisturbed(is_timed: bool) -> AbstractContextManager[None]:
    """A pass of the garbage collector can take longer than a step, so it has to wait."""
    return _without_collection() if is_timed and gc.isenabled() else nullcontext()


@contextmanager
def _without_collection() -> Iterator[None]:
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def interrupt_if_late() -> None:
    """Collective. Call it only where the solver's caches are whole."""
    if (deadline := _running.get()) is not None and deadline.is_over():
        raise Late


def offer(answer: Any) -> None:
    """What the step returns if it gets no further."""
    if (deadline := _running.get()) is not None:
        deadline.keep(answer)


def withheld() -> AbstractContextManager[None]:
    """For the solve of another problem, whose plans are no answer."""
    deadline = _running.get()
    return nullcontext() if deadline is None else deadline.taking_no_answers()
