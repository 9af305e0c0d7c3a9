"""Arrow's types as ones that Polars can hold, with nothing lost, and back again.

Polars stops at a type that it does not know, and reads some others as bare bytes or numbers.
"""

import json
import re
from collections.abc import Callable
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_NAME, _DETAILS = b"ARROW:extension:name", b"ARROW:extension:metadata"
PARQUET_INTERVAL = {_NAME: b"parquet.interval"}  # which Arrow hands on as 12 bytes: months, days and milliseconds
_PERIOD_UNITS = {"Y-DEC": "Y", "A-DEC": "Y", "M": "M", "D": "D", "h": "h", "H": "h", "min": "m", "T": "m", "s": "s"}
_EQUIVALENTS = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary(), pa.date64(): pa.date32()}
_DECIMAL_DIGITS = 38
_DAY_MS, _MONTH_DAYS = 86_400_000, 30


def extension(field: pa.Field) -> tuple[str, dict[str, Any]]:
    """Its name, or "", and pandas' details. An extension is a type of its own only once its library is imported."""
    name, details = ((field.metadata or {}).get(key, b"") for key in (_NAME, _DETAILS))
    if isinstance(field.type, pa.ExtensionType):
        details = field.type.__arrow_ext_serialize__()
    name = getattr(field.type, "extension_name", None) or name.decode()
    return name, json.loads(details) if name.startswith("pandas.") and details else {}


def plain(values: pa.Array, field: pa.Field) -> pa.Array:
    """The very same array, if Polars can take it as it is."""
    name, details = extension(field)
    if isinstance(values, pa.ExtensionArray):
        values = values.storage
    if name and isinstance(values, pa.DictionaryArray):  # the extension is that of its levels
        levels = plain(values.dictionary, field.with_type(values.type.value_type))
        return _plain_storage(pa.DictionaryArray.from_arrays(values.indices, levels))
    if name == "arrow.uuid":
        return _each(values, lambda cell: str(UUID(bytes=cell)), pa.string())
    if name == "arrow.bool8":
        return values.cast(pa.bool_())
    if name == "parquet.interval":
        scales = np.array([_MONTH_DAYS * _DAY_MS, _DAY_MS, 1])
        return _each(values, lambda cell: int(np.frombuffer(cell, "<u4") @ scales), pa.duration("ms"))
    if name == "pandas.period":
        return _periods(values, details["freq"])
    if name == "pandas.interval":
        left, right = (_plain_part(values, place).cast(pa.string()) for place in (0, 1))
        brackets = {"right": "(]", "left": "[)", "both": "[]"}.get(details["closed"], "()")
        return pc.binary_join_element_wise(brackets[0], left, ", ", right, brackets[1], "")
    return _plain_storage(values)


def _plain_storage(values: pa.Array) -> pa.Array:
    kind, types = values.type, pa.types
    if types.is_dictionary(kind):
        levels = plain(values.dictionary, pa.field("", kind.value_type))
        if kind.value_type in (pa.string(), pa.large_string()):
            return values
        if levels.type in (pa.string(), pa.large_string()):
            return pa.DictionaryArray.from_arrays(values.indices, levels)
        return levels.take(values.indices)
    if types.is_run_end_encoded(kind):
        return plain(pc.run_end_decode(values), pa.field("", kind.value_type))
    if types.is_timestamp(kind) and kind.tz and not re.fullmatch(r"UTC|[A-Z][a-z]+(/[\w+-]+)+", kind.tz):
        return values.cast(pa.timestamp(kind.unit, "UTC"))  # the same instants
    if types.is_decimal(kind) and (types.is_decimal256(kind) or not 0 <= kind.scale <= kind.precision):
        scale = max(kind.scale, 0)
        digits = max(kind.precision - kind.scale, 0) + scale
        return values.cast(pa.decimal128(digits, scale) if digits <= _DECIMAL_DIGITS else pa.string())
    if kind in _EQUIVALENTS or types.is_fixed_size_binary(kind):
        return values.cast(_EQUIVALENTS.get(kind, pa.large_binary()))
    if types.is_union(kind) or types.is_interval(kind):
        return _each(values, str, pa.string())
    if types.is_struct(kind) and kind.num_fields:
        parts = [_plain_part(values, place) for place in range(kind.num_fields)]
        return pa.StructArray.from_arrays(parts, [inner.name for inner in kind], mask=values.is_null())
    if types.is_map(kind):
        pairs = values.cast(pa.list_(pa.struct([kind.key_field, kind.item_field])))
        same = all(plain(pa.nulls(0, inner.type), inner).type == inner.type for inner in pairs.type.value_type)
        return values if same else _plain_storage(pairs)
    if hasattr(kind, "value_field"):
        entries = plain(values.flatten(), kind.value_field)
        if entries.type != kind.value_type or types.is_list_view(kind) or types.is_large_list_view(kind):
            ends = np.cumsum(pc.list_value_length(values).fill_null(0).to_numpy(), dtype=np.int64)
            return pa.LargeListArray.from_arrays(np.r_[0, ends], entries, mask=values.is_null())
    return values


def _plain_part(values: pa.StructArray, place: int) -> pa.Array:
    return plain(pc.struct_field(values, place), values.type.field(place))


def _periods(values: pa.Array, frequency: str) -> pa.Array:
    """As pandas prints them. Weeks and fiscal periods stay as its numbers."""
    if frequency == "Q-DEC":
        return _each(values, lambda quarter: f"{1970 + quarter // 4}Q{quarter % 4 + 1}", pa.string())
    if unit := _PERIOD_UNITS.get(frequency):
        return _each(values, lambda count: str(np.array(count, f"datetime64[{unit}]")), pa.string())
    return values


def restored(values: pa.Array, field: pa.Field) -> pa.Array | None:
    """What `plain` made these from; None if there is no way back."""
    (name, details), storage = extension(field), getattr(field.type, "storage_type", field.type)
    if name == "parquet.interval" or pa.types.is_dictionary(storage):
        return None
    try:
        if name == "arrow.uuid":
            values = _each(values, lambda text: UUID(text).bytes, storage)
        elif name == "pandas.period" and not pa.types.is_integer(values.type):
            values = _each(values, lambda text: _period_number(text, details["freq"]), storage)
        elif name == "pandas.interval":
            ends = pc.extract_regex(values, r"^.(?P<left>.*), (?P<right>.*).$")
            parts = [pc.struct_field(ends, place).cast(storage.field(place).type) for place in (0, 1)]
            values = pa.StructArray.from_arrays(parts, fields=list(storage), mask=values.is_null())
        return values.cast(storage).cast(field.type)
    except pa.ArrowException:
        return None


def _period_number(text: str, frequency: str) -> int:
    if frequency == "Q-DEC":
        return (int(text[:-2]) - 1970) * 4 + int(text[-1]) - 1
    return int(np.array(text, f"datetime64[{_PERIOD_UNITS[frequency]}]").astype(np.int64))


def _each(values: pa.Array, convert: Callable[[Any], Any], kind: pa.DataType) -> pa.Array:
    return pa.array([None if cell is None else convert(cell) for cell in values.to_pylist()], kind)
