"""The JAX settings of a command-line run: its place in a cluster, and its compilation cache."""

import os
from pathlib import Path

import jax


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
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,  # JAX would listen on every interface
        heartbeat_timeout_seconds=30,
    )


def cache_compilations() -> None:
    """Keep compiled programs between runs, unless the user has chosen a place for them."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        jax.config.update("jax_compilation_cache_dir", str(Path(home) / "jonc"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
