"""Which constraints conflict, in the user's words."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.types import PyTree

_WIDTH = 64  # bytes of a source line's name


class Conflict(NamedTuple):
    """For each result of `constraints`. Its file and line are data, in bytes, so that solutions of
    problems that are written in different places have one structure."""

    flags: Any
    sources: Any

    @classmethod
    def of(cls, flags: Any, sources: Sequence[str]) -> "Conflict":
        padded = b"".join(each.encode()[-_WIDTH:].ljust(_WIDTH) for each in sources)
        return cls(flags, np.frombuffer(padded, np.uint8).reshape(-1, _WIDTH))

    def names(self, like: PyTree, index: tuple[int, ...]) -> list[str]:
        """In that member of a batch. `like` has the structure of the constraints."""
        paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(like)]
        flags, sources = (np.asarray(each)[index] for each in self)
        lines = (each.tobytes().decode(errors="ignore").strip() for each in sources)
        triples = zip(flags, paths, lines, strict=True)
        return [f"constraints{path}{line and f' ({line})'}" for flag, path, line in triples if flag]
