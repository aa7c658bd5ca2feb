"""A process has one default device, by which the solvers plan their work. So each gets its own."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax


def describe() -> tuple[str, str]:
    """The platform of the default device, and its name."""
    return jax.default_backend(), jax.devices()[0].device_kind


def pool(platform: str, workers: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _use, (platform,))


def _use(platform: str) -> None:
    if platform == "cpu":
        jax.config.update("jax_platforms", "cpu")
