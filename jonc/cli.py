"""The `jonc` command: how it starts, and how it ends. It imports little, so that Ctrl-C works from the first moment."""

import atexit
import contextlib
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any, NoReturn


def main() -> None:
    """Run the command. A mistake prints one message; JONC_TRACEBACK=1 shows where it was raised."""
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
    gc.set_threshold(200_000)  # imports and tracing make many objects, and little garbage
    atexit.register(gc.freeze)  # looking through them all on the way out would take half a second
    try:
        with _stopped_by_ctrl_c():
            from jonc.experiments.commands import app

            app()
    except Exception as error:
        if os.environ.get("JONC_TRACEBACK"):
            raise
        if isinstance(error, OSError):
            _fail(f"Error: {error}. Finished work is kept; mend the cause, and run the same command again.")
        if isinstance(error, ValueError | TypeError | ImportError | MemoryError):
            _fail(f"Error: {error}")
        _fail(f"Error: {type(error).__name__}: {error}. Set JONC_TRACEBACK=1 to see where it was raised.")


@contextlib.contextmanager
def _stopped_by_ctrl_c() -> Iterator[None]:
    """Exit at once, which is safe since every file is written whole.

    A KeyboardInterrupt would be lost if it came during JAX's garbage-collector callback or an extension's import.
    """

    def stop(*_: Any) -> None:
        cursor = b"\x1b[?25h\n" if os.isatty(2) else b""  # which the progress bar hides
        os.write(2, cursor + b"Interrupted. Finished work is kept, and the same command resumes it.\n")
        os._exit(130)

    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        yield
        return
    before = signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def _fail(message: str) -> NoReturn:
    print(message, file=sys.stderr, flush=True)
    if "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized():
        os._exit(1)  # an orderly exit would wait for the other processes
    sys.exit(1)
