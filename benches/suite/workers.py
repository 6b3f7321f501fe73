"""Clients that run a Python function in a process of their own, and never outlive the benchmark."""

import multiprocessing
import os
from collections.abc import Callable
from typing import Generic, TypeVar, cast

from processes import COMMAND_TIMEOUT_S, INTERRUPTS, BenchmarkError, Cleanup

KILL_TIMEOUT_S = 10

Value = TypeVar("Value")


class Worker(Generic[Value]):
    """Starts at once, and is killed by the cleanup if it is still running then."""

    def __init__(self, cleanup: Cleanup, work: Callable[[], Value]) -> None:
        context = multiprocessing.get_context("fork")
        self._receiver, sender = context.Pipe(duplex=False)

        def serve() -> None:
            os.setsid()
            try:
                sender.send(work())
            except (BenchmarkError, OSError) as error:
                sender.send(BenchmarkError(f"a client failed: {error}"))

        self._process = context.Process(target=serve)
        # The child inherits this hold, so it leaves interrupts to its parent.
        with INTERRUPTS.held(), sender:
            self._process.start()
            cleanup.callback(self._kill)

    def has_finished(self) -> bool:
        return self._receiver.poll()

    def result(self) -> Value:
        """Waits for what the function returns. It can be called only once."""
        if not self._receiver.poll(COMMAND_TIMEOUT_S):
            raise BenchmarkError(f"a client did not finish in {COMMAND_TIMEOUT_S} s")
        try:
            outcome = self._receiver.recv()
        except EOFError:
            raise BenchmarkError("a client exited without a result") from None
        if isinstance(outcome, BenchmarkError):
            raise outcome
        return cast(Value, outcome)

    def _kill(self) -> None:
        self._process.kill()
        # A client that waits on a hung mount dies only once the daemon has been killed too.
        self._process.join(KILL_TIMEOUT_S)
        self._receiver.close()
