"""Commands and daemons that never outlive the benchmark.

Every child has a session of its own, so Ctrl-C reaches this process alone. It becomes an
exception, which unwinds each `Cleanup` in order. Cleaning up is never itself interrupted.
"""

import os
import shlex
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import FrameType, TracebackType

COMMAND_TIMEOUT_S = 1800
DAEMON_TIMEOUT_S = 120

Word = str | Path


class BenchmarkError(Exception):
    """A measurement cannot be made. The message is for the user."""


class Interrupts:
    """Turns the first signal into `KeyboardInterrupt`, at a moment when that is safe."""

    def __init__(self) -> None:
        self._holds = 0
        self._received = False
        self._raised = False

    def install(self) -> None:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, self._receive)

    @contextmanager
    def held(self) -> Iterator[None]:
        self._holds += 1
        try:
            yield
        finally:
            self._holds -= 1
            self._deliver()

    def _receive(self, _number: int, _frame: FrameType | None) -> None:
        self._received = True
        self._deliver()

    def _deliver(self) -> None:
        if self._received and not self._holds and not self._raised:
            self._raised = True
            raise KeyboardInterrupt


INTERRUPTS = Interrupts()


class Cleanup(ExitStack):
    """An `ExitStack` that unwinds to the end even if a signal arrives meanwhile."""

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> bool | None:
        with INTERRUPTS.held():
            return super().__exit__(kind, error, traceback)


def run(*command: Word, accept: tuple[int, ...] = (0,)) -> str:
    """Runs a command to its end and returns what it printed."""
    child = subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        output, errors = child.communicate(timeout=COMMAND_TIMEOUT_S)
    except BaseException:
        # A child that waits on a hung mount dies only once the daemon has been killed too.
        with suppress(ProcessLookupError, subprocess.TimeoutExpired):
            os.killpg(child.pid, signal.SIGKILL)
            child.wait(timeout=10)
        raise
    if child.returncode not in accept:
        raise BenchmarkError(f"{_quote(command)} exited with {child.returncode}:\n{errors}{output}")
    return output


class Daemon:
    """A filesystem or a server, kept in the foreground so that it can be measured and ended."""

    def __init__(self, cleanup: Cleanup, log: Path, *command: Word) -> None:
        self.peak_memory_bytes = 0  # Known once it has ended.
        self._command = command
        self._log = log
        with INTERRUPTS.held(), log.open("a") as output:
            self._child = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
            cleanup.callback(self.kill)

    def wait_until(self, is_ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + DAEMON_TIMEOUT_S
        while not is_ready():
            # Its end may be what is waited for.
            if self._has_ended(os.WNOHANG) and not is_ready():
                raise self._failure(f"exited with {self._child.returncode}")
            if time.monotonic() > deadline:
                raise self._failure(f"did not respond in {DAEMON_TIMEOUT_S} s")
            time.sleep(0.005)

    def join(self) -> None:
        """Waits for a daemon that has been told to stop."""
        self.wait_until(lambda: self._has_ended(os.WNOHANG))
        if self._child.returncode != 0:
            raise self._failure(f"exited with {self._child.returncode}")

    def stop(self, number: signal.Signals) -> None:
        """Sends a signal that asks it to exit, and waits until it has."""
        self._signal(number)
        self.wait_until(lambda: self._has_ended(os.WNOHANG))

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Suspends the process for the length of the block, however the block ends."""
        try:
            self._signal(signal.SIGSTOP)
            yield
        finally:
            with INTERRUPTS.held():
                self._signal(signal.SIGCONT)

    def kill(self) -> None:
        if not self._has_ended(os.WNOHANG):
            os.killpg(self._child.pid, signal.SIGKILL)
            self._has_ended(0)

    def _signal(self, number: signal.Signals) -> None:
        if not self._has_ended(os.WNOHANG):
            os.kill(self._child.pid, number)

    def _has_ended(self, wait_flags: int) -> bool:
        if self._child.returncode is None:
            pid, status, usage = os.wait4(self._child.pid, wait_flags)
            if pid:
                self._child.returncode = os.waitstatus_to_exitcode(status)
                self.peak_memory_bytes = usage.ru_maxrss * 1024
        return self._child.returncode is not None

    def _failure(self, what: str) -> BenchmarkError:
        last_words = self._log.read_text(errors="replace")[-2000:]
        return BenchmarkError(f"{_quote(self._command)} {what}:\n{last_words}")


def _quote(command: tuple[Word, ...]) -> str:
    return shlex.join(map(str, command))
