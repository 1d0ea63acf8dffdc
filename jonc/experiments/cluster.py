"""A command-line run's place in a cluster."""

import contextlib
import hashlib
import ipaddress
import os
import socket
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax

from jonc._kernels.cuda import driver

_HELD: list[Any] = []


def join_cluster(distributed: bool, coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Start `jax.distributed`, if asked to. It must come before anything that uses a device."""
    explicit = (coordinator, processes, process_id)
    if explicit == (None, None, None) and not distributed:
        return
    # The processes meet in the result folder, so they need no channel for collective operations.
    jax.config.update("jax_cpu_collectives_implementation", None)
    # Otherwise JAX swallows the SIGTERM with which a scheduler pre-empts a job.
    jax.config.update("jax_enable_preemption_service", False)
    if explicit == (None, None, None):
        try:
            jax.distributed.initialize()
        except (ValueError, RuntimeError) as error:
            raise ValueError(
                f"--distributed found no Slurm, MPI or TPU job ({error}). "
                "Give --coordinator, --processes and --process-id instead."
            ) from None
        return
    if coordinator is None or processes is None or process_id is None:
        raise ValueError("--coordinator, --processes and --process-id go together; give all three.")
    if not 0 <= process_id < processes:
        raise ValueError(f"--process-id must be from 0 to {processes - 1}, but is {process_id}.")
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdigit() and 0 < int(port) < 65536):
        raise ValueError(f"--coordinator must be HOST:PORT, but is {coordinator!r}.")
    with _taking_one_gpu(coordinator, process_id):
        jax.distributed.initialize(  # which waits for every process
            coordinator,
            processes,
            process_id,
            cluster_detection_method="deactivate",
            coordinator_bind_address=None if process_id else _bind_address(host, port),
            heartbeat_timeout_seconds=30,
        )


def _bind_address(host: str, port: str) -> str:
    """The one interface that the coordinator is named by, where JAX would listen on all."""
    try:
        named_loopback = host == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        named_loopback = False
    try:
        found = {ipaddress.ip_address(info[4][0]) for info in socket.getaddrinfo(host.strip("[]"), None)}
    except OSError:
        raise ValueError(f"--coordinator names the host {host!r}, which is not known here.") from None
    if named_loopback or not any(address.is_loopback for address in found):
        return f"{host}:{port}"
    warnings.warn(
        f"On this host, {host} is a loopback address, which other hosts cannot reach. So the coordinator listens on "
        "every interface; give its IP address to listen on one.",
        stacklevel=2,
    )
    return f"[::]:{port}"


@contextlib.contextmanager
def _taking_one_gpu(coordinator: str, process_id: int) -> Iterator[None]:
    """Processes that share a host, and were shown the same GPUs, take them in turn. Each holds a lock meanwhile."""
    job = [coordinator, socket.gethostname(), *map(os.environ.get, ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"))]
    folder = Path(tempfile.gettempdir(), f"jonc-{hashlib.sha256(f'{job} {Path.home()}'.encode()).hexdigest()[:16]}")
    folder.mkdir(exist_ok=True)
    _HELD.append(filelock.FileLock(folder / f"{process_id}.lock").acquire(timeout=60))
    yield
    peers = []
    with filelock.FileLock(folder / "counting"):
        for index in sorted(int(path.stem) for path in folder.glob("*.lock")):
            try:
                filelock.FileLock(folder / f"{index}.lock").acquire(blocking=False).lock.release()
            except filelock.Timeout:
                peers.append(index)
    if len(peers) > 1 and not os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        place, cards = peers.index(process_id), len(peers)
        with contextlib.suppress(OSError):  # they are not NVIDIA's, or there are none
            cards = driver.device_count() or cards
        if cards < len(peers):  # the first on a GPU would take three quarters of its memory
            os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        for maker in ("cuda", "rocm"):
            jax.config.update(f"jax_{maker}_visible_devices", str(place % cards))
