"""A file's format, known by its contents. No reader here runs code from a file."""

import bz2
import gzip
import lzma
import math
import os
import pickle
import warnings
import zipfile
from contextlib import ExitStack
from io import BytesIO, FileIO
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from scorematch.tables.grid import Grid
from scorematch.tables.in_memory import are_columns, choose_key, read_object
from scorematch.tables.parsing.delimited import read_delimited
from scorematch.tables.parsing.workbooks import read_workbook
from scorematch.tables.read_options import ReadOptions, check_shape, check_size, check_width

MEMORY_MAP_BYTES = 2**26

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_COMPRESSED |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
_UNREAD = {
    b"\x89HDF": "an HDF5 file",
    b"ARROW1": "a Feather file",
    b"MATLAB ": "a MATLAB file",
    b"SQLite format": "a database",
    b"%PDF": "a PDF file",
}
_ARCHIVES = (".parquet", ".npy", ".npz", ".pt", ".pth")


def read_file(source: str | os.PathLike[str], options: ReadOptions) -> Grid:
    path = Path(source).expanduser()
    if not path.exists():
        where = "Download it first." if "://" in str(source) else f"Looked for {path.absolute()}."
        raise FileNotFoundError(f"There is no file {os.fspath(source)}. {where}")
    if path.is_dir():
        raise ValueError("This is a folder. Name one file.")
    with ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb", buffering=0))
        if not file.seekable():
            file = BytesIO(file.read())
        try:
            return _read(_decompressed(file, stack), path, options)
        except Exception as error:
            if isinstance(error, ValueError | MemoryError | Warning) and not isinstance(error, pa.ArrowInvalid):
                raise
            # The libraries raise errors of a dozen types for a damaged file.
            reason = (str(error).splitlines() or [type(error).__name__])[0][:100]
            raise ValueError(f"The file is damaged or cut short ({reason}). Save it again.") from error


def _start(file: IO[bytes]) -> bytes:
    file.seek(0)
    start = file.read(16)
    file.seek(0)
    return start


def _decompressed(file: IO[bytes], stack: ExitStack) -> IO[bytes]:
    """The contents of a .gz, .bz2 or .xz file or of a .zip with one file, and any other file as it is."""
    start = _start(file)
    for magic, opener in _COMPRESSED.items():
        if start.startswith(magic):
            inner = stack.enter_context(opener(file))
            size = 0
            # These formats record no size that can be trusted, so count first and keep nothing.
            while block := inner.read(2**20):
                size += len(block)
                check_size(size)
            return inner
    if start.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(file))
        members = [info for info in archive.infolist() if not info.is_dir() and "__MACOSX" not in info.filename]
        if len(members) == 1 and not members[0].filename.endswith(".npy"):
            check_size(members[0].file_size)
            return stack.enter_context(archive.open(members[0]))
    return file


def _read(file: IO[bytes], path: Path, options: ReadOptions) -> Grid:
    start = _start(file)
    suffix = path.suffix.lower()
    if not start:
        raise ValueError("The file is empty.")
    if start.startswith(b"\x93NUMPY"):
        return read_object(_load_npy(file, path, options), options)
    if start.startswith(b"PAR1\x15") or (start.startswith(b"PAR1") and suffix == ".parquet"):
        return _read_parquet(file, options)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _read_archive(file, options)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        return read_workbook(file, options)
    if start[0] == 0x80 and start[1:2] in (b"\x02", b"\x03", b"\x04", b"\x05"):
        if suffix in (".pt", ".pth"):
            raise ValueError("PyTorch's format before 1.6 cannot be read safely. Load the file and save it again.")
        raise ValueError("This is a pickle, which could run code when read. Save the table as Parquet or CSV.")
    for magic, name in _UNREAD.items():
        if start.startswith(magic):
            raise ValueError(f"This is {name}, which cannot be read. Save the table as CSV, .xlsx or Parquet.")
    if suffix in _ARCHIVES:
        raise ValueError(f"This is not a {suffix} file, or it is damaged. If it is text, rename it to .csv.")
    return read_delimited(file, options)


def _read_archive(file: IO[bytes], options: ReadOptions) -> Grid:
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        if all(name.endswith(".npy") for name in names):
            return _read_npz(archive, options)
        # zipfile never gives more than a member's recorded size.
        check_size(sum(info.file_size for info in archive.infolist()))
    file.seek(0)
    if any(name.startswith(("xl/workbook", "content.xml")) for name in names):
        return read_workbook(file, options)
    if any(name.endswith("/data.pkl") for name in names):
        return _read_tensors(file, options)
    raise ValueError("This archive is not a workbook, .npz or .pt file. Unpack it, or save the table as CSV or .xlsx.")


def _npy_shape(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    formats = np.lib.format
    read = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _check_array(shape: tuple[int, ...], dtype: np.dtype, options: ReadOptions) -> None:
    if dtype.hasobject:
        raise ValueError(
            "The array holds Python objects, which could run code when read. Save array.astype(float) instead."
        )
    check_shape(shape, options)


def _load_npy(file: IO[bytes], path: Path, options: ReadOptions) -> np.ndarray:
    shape, dtype = _npy_shape(file)
    _check_array(shape, dtype, options)
    start = file.tell()
    size = math.prod(shape) * dtype.itemsize
    if file.seek(0, os.SEEK_END) < start + size:
        raise ValueError(f"The file is cut short: it is too small for an array of shape {shape}. Save it again.")
    file.seek(0)
    if isinstance(file, FileIO) and size > MEMORY_MAP_BYTES:
        return np.load(path, mmap_mode="r")
    return np.load(file)


def _read_npz(archive: zipfile.ZipFile, options: ReadOptions) -> Grid:
    if options.key is None and not options.transpose:
        check_width(len(archive.namelist()))
    shapes = {}
    dtypes = {}
    for member in archive.namelist():
        with archive.open(member) as file:
            name = member.removesuffix(".npy")
            shapes[name], dtypes[name] = _npy_shape(file)
    is_table = len(shapes) > 1 and are_columns(shapes, options.key)
    names = list(shapes) if is_table else [choose_key(shapes, options.key)]
    check_size(sum(math.prod(shapes[name]) * max(8, dtypes[name].itemsize) for name in names))
    arrays = {}
    for name in names:
        _check_array(shapes[name], dtypes[name], options)
        with archive.open(f"{name}.npy") as file:
            arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
    return read_object(arrays if is_table else arrays[names[0]], options)


def _read_tensors(file: IO[bytes], options: ReadOptions) -> Grid:
    import torch

    try:
        with warnings.catch_warnings(action="ignore"):
            stored = torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise ValueError(
            "The file holds more than tensors, and could run code when read. Save a tensor or a dict of tensors."
        ) from error
    if isinstance(stored, dict):
        parts = list(stored.values())
    elif isinstance(stored, list | tuple):
        parts = list(stored)
    else:
        parts = [stored]
    check_size(sum(8 * part.numel() for part in parts if isinstance(part, torch.Tensor)))
    if isinstance(stored, tuple) and all(isinstance(part, torch.Tensor) and part.ndim for part in stored):
        # Such as (inputs, labels), to be told apart by position.
        stored = dict(enumerate(stored))
    if not isinstance(stored, torch.Tensor | dict | list | tuple):
        raise ValueError(f"The file holds a {type(stored).__name__}. Save a tensor or a dict of tensors.")
    return read_object(stored, options)


def _read_parquet(file: IO[bytes], options: ReadOptions) -> Grid:
    import pyarrow.parquet as pq

    facts = pq.read_metadata(file)
    check_width(facts.num_rows if options.transpose else facts.num_columns)
    groups = [facts.row_group(at) for at in range(facts.num_row_groups)]
    # Runs of equal values take no room on disk, so count the values too.
    values = sum(group.column(at).num_values for group in groups for at in range(group.num_columns))
    check_size(max(8 * values, sum(group.total_byte_size for group in groups)))
    texts = [field.name for field in facts.schema.to_arrow_schema() if field.type in (pa.string(), pa.large_string())]
    table = pq.ParquetFile(file, metadata=facts, read_dictionary=texts).read(use_threads=False)
    return read_object(table.to_pandas(use_threads=False), options)
