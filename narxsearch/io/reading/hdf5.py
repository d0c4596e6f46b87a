"""HDF5, and MATLAB's version 7.3. Arrays stay on disk until a column is asked for."""

import math
import weakref
from typing import Any

import h5py
import numpy as np

from narxsearch.io.reading.sizes import require_shape, require_size
from narxsearch.io.reading.sources import Source
from narxsearch.io.reading.table import FileFormat, Table
from narxsearch.io.reading.units import seconds_in
from narxsearch.io.reading.variables import Described, Opaque, from_variables

_DEEPEST = 20
_LONGEST_TEXT = 1000
_MOST_ITEMS = 2000
_LARGEST_CHUNK = 2**29


def read(source: Source, options: FileFormat) -> Table:
    stream = source.open()
    file = h5py.File(stream)
    table = from_variables(_plain(file, file, {}), source.head().startswith(b"MATLAB"))
    weakref.finalize(table, lambda: (file.close(), stream.close()))
    return table


def _plain(node: Any, file: h5py.File, seen: dict[Any, Any], depth: int = 0) -> Any:
    """Converts groups to dicts, and arrays of references to lists. A node is visited once."""
    kind = _text(node, "MATLAB_class")
    if "MATLAB_object_decode" in node.attrs:
        return Opaque(kind)
    if "MATLAB_empty" in node.attrs or "MATLAB_sparse" in node.attrs or depth > _DEEPEST:
        return None
    if isinstance(node, h5py.Group):
        if node.id in seen:
            return None
        seen[node.id] = node
        # A link to another file is not followed.
        names = [n for n in node if not isinstance(node.get(n, getlink=True), h5py.ExternalLink)]
        names = [name for name in names if name[0] != "#" and node.get(name) is not None]
        fields = {name: _plain(node[name], file, seen, depth + 1) for name in names}
        is_array = kind == "struct" and all(
            isinstance(fields[name], list) and "MATLAB_class" not in node[name].attrs
            for name in names
        )
        return (
            [dict(zip(names, v, strict=True)) for v in zip(*fields.values(), strict=True)]
            if is_array
            else _scalars(node) | fields
        )
    if not isinstance(node, h5py.Dataset) or node.shape is None or node.external or node.is_virtual:
        return None
    require_size(math.prod(node.chunks or ()) * node.dtype.itemsize, _LARGEST_CHUNK)
    if kind == "char":
        return "".join(map(chr, node[()].ravel())) if node.size < _LONGEST_TEXT else None
    if h5py.check_ref_dtype(node.dtype):
        require_shape(0, len(seen) // 20)
        seen[object()] = node
        references = node[()].ravel() if node.size <= _MOST_ITEMS else ()
        return [_plain(file[ref], file, seen, depth + 1) if ref else None for ref in references]
    return Described(node, _text(node, "units", "unit"), _scalars(node))


def _text(node: Any, *names: str) -> str:
    """The first of these attributes that the node has, or nothing."""
    values = np.ravel(next((node.attrs[name] for name in names if name in node.attrs), ""))
    first = next(iter(values), "")
    return first.decode(errors="replace") if isinstance(first, bytes) else str(first)


def _scalars(node: Any) -> dict[str, Any]:
    """The attributes that are one number. The unit of `dt` is in `dt_units` or `units`."""
    found = {}
    for name in node.attrs:
        stored = node.attrs.get_id(name)
        if stored.shape in ((), (1,)) and stored.dtype.kind in "iuf":
            shared = _text(node, "time_units", "time_unit", "units", "unit")
            # A signal's own `units` are no time, and say nothing of its step.
            unit = _text(node, f"{name}_units", f"{name}_unit") or shared * bool(seconds_in(shared))
            found[name] = Described(np.asarray(node.attrs[name]), unit, {})
    return found
