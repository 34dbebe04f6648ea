"""Reads what a variable's attributes say about its samples and dimensions, under the CF conventions.

Every format and xarray describe their variables here. Other formats first give their keys CF's names.
"""

import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from trnnm_cli.core.axes import Dimension
from trnnm_cli.core.frames import Array, SampleFormat
from trnnm_cli.media.colour import range_of

Attributes = Mapping[str, Any]

_FILL_KEYS = ("_FillValue", "missing_value", "nodata", "default_fill")
_LIMIT_KEYS = ("valid_range", "valid_min", "valid_max")
_CLASS_KEYS = ("flag_values", "flag_masks", "flag_meanings")
_FULL_TURNS = {r"deg(rees?)?([_ ]?(t|true|e|east))?|°": 360.0, r"rad(ians?)?": math.tau}
_WRAPPING = r"direction|(\b|_)[a-z]{0,2}dir(\b|_)|azimuth|bearing|heading|aspect|phase|longitude"
_STANDARD_NAMES = {
    "T": r"time|forecast_(period|reference_time)",
    "Y": r"(grid_)?latitude|projection_y_.*",
    "X": r"(grid_)?longitude|projection_x_.*",
    "Z": r"(depth|height|altitude|ocean_|atmosphere_).*|.*pressure|model_level_number|realization",
    "C": r".*(wavelength|wavenumber|frequency)|sensor_band_identifier",
}
_UNITS = {"T": r"\w+ since .*", "Y": r"degrees?_?n(orth)?", "X": r"degrees?_?e(ast)?", "Z": r"h?pa|[md]bar"}
_REFERENCES = ("coordinates", "bounds", "climatology", "ancillary_variables", "cell_measures")
_AUXILIARY = r"lat(itude)?|lon(gitude)?|.*_(bnds|bounds)"
_DAYS = "days since 1970-01-01"


def sample_type(stored: np.dtype[Any], attributes: Attributes) -> np.dtype[Any]:
    is_unsigned = stored.kind == "i" and _text(attributes, "_Unsigned").lower() == "true"
    return np.dtype(f"u{stored.itemsize}" if is_unsigned else stored.name)


def array_format(dtype: np.dtype[Any], colours: int) -> SampleFormat:
    """Describes samples of which only the type is known."""
    colour: Any = {1: "grey", 3: "rgb"}.get(colours, "bands")
    return SampleFormat(colour, value_range=range_of(dtype))


def described(plain: SampleFormat, dtype: np.dtype[Any], attributes: Attributes) -> SampleFormat:
    """Adds what the attributes say to the format of samples that have the type `dtype`."""
    scale, offset = _packing(attributes)
    fills = (value for key in _FILL_KEYS for value in _as_samples(attributes.get(key), dtype))
    empty = list(dict.fromkeys(value for value in fills if not math.isnan(value)))
    units = _text(attributes, "units")
    names = " ".join(_text(attributes, key) for key in ("standard_name", "long_name", "name")).lower()
    turn = next((turn for words, turn in _FULL_TURNS.items() if re.fullmatch(words, units.lower())), None)
    # A measured quantity may list flags too, for its special values.
    limits, flags = _valid_range(attributes, dtype), _as_samples(attributes.get("flag_values"), dtype)
    is_measured = units not in ("", "1") or scale != 1 or (limits and flags and min(flags) > limits[1])
    return replace(
        plain,
        nodata=next(iter(empty), plain.nodata),
        other_nodata=tuple(empty[1:]),
        valid_range=limits,
        scale=scale,
        offset=offset,
        units=units or None,
        period=turn / abs(scale) if turn and re.search(_WRAPPING, names) else None,
        declares_classes=any(key in attributes for key in _CLASS_KEYS) and not is_measured,
    )


def described_as_decoded(
    plain: SampleFormat, dtype: np.dtype[Any], attributes: Attributes, encoding: Attributes
) -> SampleFormat:
    """Describes samples that xarray may have unpacked. It leaves the valid range in stored units."""
    stored = sample_type(np.dtype(encoding.get("dtype", dtype)), encoding)
    packed = described(array_format(stored, 1), stored, {**encoding, **attributes})
    sample_format = described(plain, dtype, attributes)
    if dtype.kind != "f" or sample_format.is_packed:
        return sample_format
    has_whole_limits = any(_numbers(attributes.get(key)).dtype.char in "bBhHiI" for key in _LIMIT_KEYS)
    if has_whole_limits and "dtype" not in encoding:  # Arithmetic has dropped the packing that they refer to.
        return replace(sample_format, valid_range=None)

    def unpacked(low: float, high: float) -> tuple[float, float]:
        slack = 0.25 * (stored.kind != "f")  # for the rounding of the unpacked samples
        ends = packed.physical(np.array([low - slack, high + slack]))
        return float(ends.min()), float(ends.max())

    if span := packed.value_range:  # Fill values usually lie at an end of the type's range.
        fills = [one for one in (packed.nodata, *packed.other_nodata) if one is not None]
        low = max((one + 1 for one in fills if one < span[0] + 3), default=span[0])
        span = unpacked(low, min((one - 1 for one in fills if one > span[1] - 3), default=span[1]))
    limits = packed.valid_range and unpacked(*packed.valid_range)
    return replace(
        sample_format, valid_range=limits, packed_range=span, declares_classes=packed.declares_classes
    )


def pictures_among(names: Iterable[str], attributes: Iterable[Attributes]) -> list[str]:
    """Leaves out the coordinates, their bounds, and what the `attributes` of any variable call auxiliary."""
    named = {word for one in attributes for key in _REFERENCES for word in _text(one, key).split()}
    own = {name: str(name).rpartition("/")[2] for name in names}
    return [name for name, word in own.items() if word not in named and not re.fullmatch(_AUXILIARY, word)]


def _packing(attributes: Attributes) -> tuple[float, float]:
    """Returns the scale and the offset that turn stored values into physical ones."""
    scale, offset = (_numbers(attributes.get(key)) for key in ("scale_factor", "add_offset"))
    return float(next(iter(scale), 1)) or 1.0, float(next(iter(offset), 0))


def _valid_range(attributes: Attributes, dtype: np.dtype[Any]) -> tuple[float, float] | None:
    """Returns the limits in stored units. Limits of packed integers that are floats are physical values."""
    both, least, most = (_numbers(attributes.get(key)) for key in _LIMIT_KEYS)
    limits, (scale, offset) = [-math.inf, math.inf], _packing(attributes)
    for side, limit in enumerate((both[:1], both[1:]) if len(both) == 2 else (least[:1], most[:1])):
        if limit.size and limit.dtype.kind == "f" and dtype.kind != "f" and (scale, offset) != (1, 0):
            limits[side ^ (scale < 0)] = float(np.rint((float(limit[0]) - offset) / scale))
        else:
            limits[side] = next(iter(_as_samples(limit, dtype)), limits[side])
    low, high = range_of(dtype) or (-math.inf, math.inf)
    return (limits[0], limits[1]) if limits[0] < limits[1] and (limits[0] > low or limits[1] < high) else None


def dimension(name: object, values: Any = None, attributes: Attributes | None = None) -> Dimension:
    """Describes a dimension by its coordinate's values and attributes, where it has a coordinate."""
    attributes, values = attributes or {}, None if values is None else np.asarray(values)
    if values is not None and (days := _days(values, attributes)) is not None:
        return Dimension(str(name), "T", days, is_in_days=True)
    letters = [_text(attributes, "axis").upper()]
    for key, table in (("standard_name", _STANDARD_NAMES), ("units", _UNITS)):
        letters += [one for one, words in table.items() if re.fullmatch(words, _text(attributes, key), re.I)]
    letters += ["Z"] * ("positive" in attributes)
    return Dimension(str(name), next((one for one in letters if one in _STANDARD_NAMES), None), values)


def _days(values: Array, attributes: Attributes) -> Array | None:
    """Converts dates to days since 1970, and durations to days. Returns None for anything else."""
    if values.dtype.kind in "Mm":
        since = values - np.datetime64(0, "s") if values.dtype.kind == "M" else values
        return np.asarray(since / np.timedelta64(1, "D"))
    units, calendar = _text(attributes, "units"), _text(attributes, "calendar") or "standard"
    with suppress(ImportError, ValueError, OverflowError, TypeError):  # "months since" has no length in days
        if " since " in units:
            values = import_module("cftime").num2date(values, units, calendar)
        if values.size and hasattr(values.flat[0], "calendar"):
            return np.asarray(import_module("cftime").date2num(values, _DAYS), float)
    return None


def _text(attributes: Attributes, key: str) -> str:
    value = attributes.get(key)
    return "" if value is None else str(value).strip()


def _numbers(value: Any) -> Array:
    values = np.ravel(value)
    return values if values.dtype.kind in "iuf" else np.empty(0)


def _as_samples(value: Any, dtype: np.dtype[Any]) -> list[float]:
    """Casts an attribute's numbers to the sample type, and drops those that do not fit."""
    values = _numbers(value)
    with np.errstate(all="ignore"):
        held = values.astype(dtype)
        # NetCDF's classic format keeps unsigned samples and their attributes as signed ones.
        signed = held.astype(f"i{dtype.itemsize}") if dtype.kind == "u" else held
        return list(held[(held == values) | (signed == values) | (dtype.kind == "f")].tolist())
