"""The case in a `.mat` file, as a structure or as separate variables."""

from __future__ import annotations

import io
import struct
import warnings
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.files import MAX_FILE_BYTES
from pyomo_imbd.formats.matpower.case import Case, Field
from pyomo_imbd.network.settings import Floats

_HEADER_BYTES, _COMPRESSED = 128, 15


def load(data: bytes, path: Path) -> Case:
    variables, name = _variables(data, path)
    fields = variables if name is None else _fields(variables[name])
    return Case({key: Field(_plain(value)) for key, value in fields.items()}, path)


def rewrite(data: bytes, path: Path, tables: Mapping[str, Floats]) -> bytes:
    from scipy.io import savemat

    variables, name = _variables(data, path)
    solved = {table: values for table, values in tables.items() if values.size}
    if name is None:
        variables |= solved
    else:
        variables[name] = _storable(_fields(variables[name]) | solved)
    stream = io.BytesIO()
    savemat(stream, _storable(variables), long_field_names=True, do_compression=True)
    return stream.getvalue()


def _variables(data: bytes, path: Path) -> tuple[dict[str, Any], str | None]:
    """All variables, and the name of the case's structure if there is one."""
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        raise InputError("version 7.3 MAT-files are not supported; save it with -v7", path)
    try:
        _check_unpacked_size(data, path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            loaded = loadmat(io.BytesIO(data))
    except InputError:
        raise
    except Exception as error:  # SciPy raises a dozen kinds for a damaged file.
        raise InputError(f"the file is cut short or is not a MAT-file ({error})", path) from None
    variables = {name: value for name, value in loaded.items() if not name.startswith("__")}
    cases = [name for name, value in variables.items() if "bus" in _fields(value)]
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"there is more than one case here: {', '.join(cases)}", path)
    return variables, "mpc" if "mpc" in cases else next(iter(cases), None)


def _check_unpacked_size(data: bytes, path: Path) -> None:
    order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER_BYTES - 2 : _HEADER_BYTES])
    at, room = _HEADER_BYTES, MAX_FILE_BYTES
    while order and at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        at += 8 + size
        if kind == _COMPRESSED:
            room -= len(zlib.decompressobj().decompress(data[at - size : at], room + 1))
        if room < 0:
            raise InputError(f"the file unpacks to more than {MAX_FILE_BYTES / 1e6:g} MB", path)


def _fields(value: Any) -> dict[str, Any]:
    is_structure = isinstance(value, np.ndarray) and value.dtype.names and value.size == 1
    return {name: value[name].item() for name in value.dtype.names} if is_structure else {}


def _plain(value: Any) -> Any:
    """Text as a string, a cell array as a list, and a sparse matrix as it is."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "UO":
        return value
    if value.dtype.kind == "U":
        return str(value.item()) if value.size == 1 else value.tolist()
    return [_plain(item) for item in value.ravel()]


def _storable(variables: dict[str, Any]) -> dict[str, Any]:
    """All but MATLAB objects and function handles, which SciPy cannot write."""
    from scipy.io import savemat

    def can_store(value: Any) -> bool:
        try:
            savemat(io.BytesIO(), {"value": value}, long_field_names=True)
        except Exception:
            return False
        return True

    return {name: value for name, value in variables.items() if can_store(value)}
