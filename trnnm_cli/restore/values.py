"""From a solver's floats to values that the file can hold."""

from typing import Any

import numpy as np

from trnnm_cli.frames import Array


def stored(
    values: Array, dtype: np.dtype[Any], value_range: tuple[float, float] | None, nodata: float | None
) -> Array:
    """The nearest values of `dtype` that are within `value_range` and not equal to `nodata`."""
    low, high = _type_range(dtype)
    if value_range:
        low, high = max(low, value_range[0]), min(high, value_range[1])
    if high > 2**53:  # float64 rounds such a limit up, to a value that the type does not have
        low, high = np.nextafter(float(low), 0), np.nextafter(float(high), 0)
    result = (values if dtype.kind == "f" else np.rint(values)).clip(low, high).astype(dtype)
    if nodata is not None and low <= nodata <= high and (clash := result == nodata).any():
        upwards = (values[clash] >= nodata) & (nodata < high) | (nodata == low)
        if dtype.kind == "f":
            result[clash] = np.nextafter(result[clash], np.where(upwards, np.inf, -np.inf).astype(dtype))
        else:
            result[clash] = np.where(upwards, nodata + 1, nodata - 1)
    return result


def _type_range(dtype: np.dtype[Any]) -> tuple[float, float]:
    if dtype.kind == "b":
        return 0, 1
    if dtype.kind == "f":
        largest = float(min(np.finfo(dtype).max, np.finfo(np.float64).max))
        return -largest, largest
    return np.iinfo(dtype).min, np.iinfo(dtype).max
