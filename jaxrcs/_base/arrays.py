"""Data as people hold it, turned into arrays that JAX takes, or refused by name."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def unmasked(name: str, value: Any) -> Any:
    """Return `value`, unless it hides entries behind a mask that a conversion would drop."""
    if not isinstance(value, np.ma.MaskedArray):
        return value
    if np.ma.is_masked(value):
        raise ValueError(
            f"{name} is a masked array with {np.ma.count_masked(value)} hidden entries, and masks "
            "are not supported. Drop those rows, or fill them (.filled(0)) and give them a "
            "sample_weight of 0."
        )
    return np.ma.getdata(value)


def as_numbers(name: str, value: Any) -> Any:
    """A JAX array as it is; anything else as a numpy array with a dtype that JAX has."""
    if isinstance(value, jax.Array):
        return value
    array = np.asarray(unmasked(name, value))
    if array.dtype == object:
        return _of_objects(name, array, getattr(value, "columns", None))
    if array.dtype.char in "gG":  # extended precision
        return array.astype(complex if array.dtype.kind == "c" else float)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def is_real(dtype: Any) -> bool:
    return dtype.kind in "fiub" or jnp.issubdtype(dtype, jnp.floating)  # bfloat16 has no kind


def working_dtype(dtype: Any, default: Any = float) -> Any:
    """The float to compute in: for integers and half precision, the `default`."""
    keeps = dtype.kind == "f" and dtype.itemsize in (4, 8)
    return jax.dtypes.canonicalize_dtype(dtype.newbyteorder("=") if keeps else default)


def is_list_of_numbers(node: Any) -> bool:
    """Of plain ones, nested to the shape of an array."""
    return isinstance(node, list) and _shape_of(node) is not None


def lists_to_arrays(tree: Any, name: str = "x0") -> Any:
    """Read each list of numbers, and each pandas object, as one array."""

    def convert(node: Any) -> Any:
        is_array = isinstance(node, np.ndarray | list) or hasattr(node, "to_numpy")
        return as_numbers(name, node) if is_array else node

    return jax.tree.map(convert, tree, is_leaf=is_list_of_numbers)


def _shape_of(node: Any) -> tuple[int, ...] | None:
    if not isinstance(node, list):
        return () if isinstance(node, numbers.Number) else None
    shape, *others = set(map(_shape_of, node)) or {()}
    return None if shape is None or others else (len(node), *shape)


def _of_objects(name: str, array: np.ndarray, columns: Any) -> np.ndarray:
    kinds = set(map(type, array.flat))
    if any(issubclass(kind, complex | np.complexfloating) for kind in kinds):
        return array.astype(complex)
    if type(None) not in kinds:  # which numpy would take for NaN
        try:
            return array.astype(float)
        except (TypeError, ValueError):
            pass
    index, item = next(pair for pair in np.ndenumerate(array) if not _is_number(pair[1]))
    place = f"index {list(index)}"
    if columns is not None:
        place = f"row {index[0]} of column {columns[index[1]]!r}"
    if item is None or type(item).__name__ in ("NAType", "NaTType"):
        raise ValueError(
            f"{name} has a missing value, {item!r}, at {place}. Drop those rows (.dropna()) or "
            "fill them (.fillna(...))."
        )
    raise ValueError(
        f"{name} must hold numbers, but has {item!r} at {place}. Drop that column, or encode it, "
        "as pandas.get_dummies does."
    )


def _is_number(item: Any) -> bool:
    try:
        float(item)
    except (TypeError, ValueError):
        return False
    return True
