"""Limits on what a file or a call may ask for. Each is far above real use, and is checked before any work."""

from pathlib import Path

from jonc.runtime.chunks import machine_bytes

FILE_BYTES = 2**30  # also for an array once it is unpacked
EXPERIMENT_BYTES = 2**24
STATES = 2_000
INPUTS = 200
GAINS = 100_000
HORIZON = 10**9
SPAN = 10**6  # steps that a controller remembers, or plans over
CELLS = 100_000  # grid points times controllers, and also the settings that one controller is tuned over
MEMORY_BYTES = 2**33  # of the results, of a bank, and of one trial


def require_at_most(what: str, amount: int, limit: int, mend: str = "") -> None:
    if amount > limit:
        raise ValueError(f"{what} is {amount:,}, above the limit of {limit:,}. {mend}".strip())


def require_room(what: str, floats: int, mend: str) -> None:
    """Refuse what would not fit in this machine's memory, even in float32."""
    require_at_most(f"The memory in bytes for {what}", 4 * floats, machine_bytes(), f"That is this machine's. {mend}")


def require_trials(trials: int, first: int = 0) -> None:
    if first + trials >= 2**31:
        raise ValueError(f"Trials are numbered below 2**31, but these would reach {first + trials:,}.")
    require_room(f"the results of {trials:,} trials", 10 * trials, "Run fewer at a time.")


def require_span(what: str, steps: int, floats_each: int) -> None:
    require_at_most(what, steps, SPAN)
    require_room(f"{what.replace('The ', 'the ')} of {steps:,}", steps * floats_each, "Shorten it.")


def require_file(path: Path, limit: int = FILE_BYTES) -> None:
    if not path.is_file():
        raise ValueError(f"{path} {'is not a file' if path.exists() else 'does not exist'}; check the path.")
    if path.stat().st_size == 0:
        raise ValueError(f"{path} is empty.")
    require_at_most(f"The size of {path} in bytes", path.stat().st_size, limit)
