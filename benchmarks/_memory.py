"""The resident memory of this process, as Linux reports it. Elsewhere these raise `OSError`."""

import re
from pathlib import Path


def peak() -> int:
    """The most bytes that were resident since the start, or since `reset_peak`."""
    return _read("VmHWM")


def reset_peak() -> int:
    """The bytes resident now, from which the peak starts anew."""
    Path("/proc/self/clear_refs").write_text("5")
    return _read("VmRSS")


def _read(field: str) -> int:
    (size,) = re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    return 1024 * int(size)
