"""MATLAB and Parquet files, which hold arrays and not text."""

import io
import struct
import zlib
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamopt.errors import InputError
from streamopt.tuning.logs.containers import opening
from streamopt.tuning.logs.limits import MAX_BYTES, check_size
from streamopt.tuning.logs.table import TEXT, Column, Table


def parquet_table(raw: bytes) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with opening("Parquet file"):
        file = pq.ParquetFile(io.BytesIO(raw))
        about = file.metadata
        size = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        check_size(size=size, rows=about.num_rows, cells=about.num_rows * about.num_columns, columns=about.num_columns)
        parts: dict[str, list[np.ndarray]] = {}
        size = 0
        for batch in file.iter_batches(5000, use_threads=False):
            size += batch.nbytes
            check_size(size=size)
            for name, values in zip(batch.schema.names, batch.columns, strict=True):
                if pa.types.is_duration(values.type):
                    name = f"{name} ({values.type.unit})"
                if not pa.types.is_nested(values.type):
                    cells = values.cast(pa.string()).fill_null("").to_pylist()
                    parts.setdefault(name, []).append(np.array(cells, TEXT))
    return Table([Column.of(name, np.concatenate(x)) for name, x in parts.items()], np.arange(about.num_rows) + 1)


def matlab_table(raw: bytes) -> Table:
    """The vectors of the commonest length, be they variables, a struct's fields or a matrix's columns."""
    from scipy.io import loadmat

    if raw.startswith(b"MATLAB 7.3"):
        raise InputError("MATLAB's version 7.3 files are not read. Save it with save(name, '-v7'), or as CSV.")
    with opening("MATLAB file"):
        _check_unpacked(raw)
        variables = loadmat(io.BytesIO(raw), simplify_cells=True)
        vectors = [x for name, value in variables.items() if name[:2] != "__" for x in _vectors(name, value)]
    lengths = Counter(len(values) for _, values in vectors)
    if not lengths:
        raise InputError("The MATLAB file holds no vectors. Save plain arrays, not timeseries or table objects.")
    length = max(lengths, key=lambda n: (lengths[n] > 1, n * lengths[n]))
    check_size(rows=length, cells=length * lengths[length], columns=lengths[length])
    columns = [Column.of(name, x.astype(TEXT), (name.rpartition(".")[2],)) for name, x in vectors if len(x) == length]
    return Table(columns, np.arange(length) + 1)


def _check_unpacked(raw: bytes) -> None:
    """Measure the compressed variables before SciPy unpacks them whole."""
    at, size, compressed = 128, 0, 15
    while at + 8 <= len(raw):
        kind, length = struct.unpack_from("<II" if raw[126:128] == b"IM" else ">II", raw, at)
        at += 8 + length
        size += len(zlib.decompressobj().decompress(raw[at - length : at], MAX_BYTES + 1)) if kind == compressed else 0
        check_size(size=size)


def _vectors(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _vectors(f"{name}.{key}", inner)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim):
        if len(value) > 5 and all(isinstance(x, dict) and all(map(np.isscalar, x.values())) for x in value):
            yield from _vectors(name, {key: np.array([x[key] for x in value]) for key in value[0]})
        else:
            for k, inner in enumerate(value, 1):
                label = inner.get("label") if isinstance(inner, dict) else None  # a Simulink signal's name
                yield from _vectors(f"{name}.{label if isinstance(label, str) and label else k}", inner)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and max(value.shape, default=0) > 5:
        if value.ndim == 1:
            yield name, value
        elif value.shape[1:] == (2,) and np.allclose(np.diff(value[:, 0], 2), 0) and value[1, 0] > value[0, 0]:
            yield from ((f"{name}.time", value[:, 0]), (name, value[:, 1]))  # Simulink's array with time
        elif value.ndim == 2:
            check_size(columns=min(value.shape))
            for k, vector in enumerate(value.T if len(value) > value.shape[1] else value, 1):
                yield f"{name}.{k}", vector
