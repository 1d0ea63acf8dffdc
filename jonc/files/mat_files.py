"""MATLAB's files, up to v7.3, and Octave's text format."""

import contextlib
import functools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy

from jonc.files.loaders import Loader, flattened, refuse_object, require_fits
from jonc.files.text_files import read_text

_NUMBERS = re.compile(r"double|single|logical|char|u?int\d+")


def read_mat(path: Path) -> Iterator[tuple[str, Loader]]:
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            yield from (
                (name.replace("/", "."), lambda name=name: _hdf5_value(path, name)) for name in _hdf5_names(file)
            )
        return
    with path.open("rb") as file:
        if file.read(1) in b"#%":
            yield from _octave(read_text(path))
            return
        # SciPy fails on a whole file for one object in it, so each variable is read as a file of its own.
        version = scipy.io.matlab.matfile_version(file)[0]
        parts = [part for _, part in scipy.io.matlab.varmats_from_mat(file)] if version else [path]
    for part in parts:
        try:
            listed = scipy.io.whosmat(part)
        except TypeError:  # an object has no shape
            name = _object_name(part)
            yield name, functools.partial(refuse_object, name)
            continue
        for name, shape, kind in listed:
            if kind in ("struct", "object"):
                yield from flattened(_loaded(part, name, shape, kind), name)
            elif not name.startswith("__"):
                yield name, functools.partial(_loaded, part, name, shape, kind)


def _loaded(part: Any, name: str, shape: tuple[int, ...], kind: str) -> Any:
    if kind != "sparse":
        require_fits(name, shape)
    return scipy.io.loadmat(part, spmatrix=False, variable_names=[name])[name]


def _object_name(part: Any) -> str:
    with contextlib.suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (name, value), *_ = ((name, value) for name, value in scipy.io.loadmat(part).items() if name[:2] != "__")
        return value["s0"].item().decode() if name == "None" else name
    return "(a MATLAB object)"


def _octave(text: str) -> Iterator[tuple[str, Loader]]:
    structs: list[list] = []  # the name of each struct that is open, and the number of fields still to come
    for block in re.split(r"^[#%] name: *", text, flags=re.MULTILINE)[1:]:
        name, _, rest = block.partition("\n")
        facts = dict(re.findall(r"^[#%] (\w+): *(.*?) *$", rest, re.MULTILINE))
        structs = [struct for struct in structs if struct[1]] if structs and not structs[-1][1] else structs
        full = f"{structs[-1][0]}.{name.strip()}" if structs else name.strip()
        if structs:
            structs[-1][1] -= 1
        if facts.get("type") == "scalar struct":
            structs.append([full, int(facts["length"])])
        else:
            yield (
                full,
                functools.partial(_octave_value, full, facts, re.sub(r"^[#%].*\n?", "", rest, flags=re.MULTILINE)),
            )


def _octave_value(name: str, facts: dict[str, str], body: str) -> Any:
    kind = facts.get("type", "").removeprefix("global ").removeprefix("float ")
    if kind in ("string", "sq_string"):
        return body.strip()
    if kind in ("scalar", "bool") or re.fullmatch(r"u?int\d+ scalar", kind):
        return np.array([[float(body)]])
    if kind not in ("matrix", "diagonal matrix", "sparse matrix") or "rows" not in facts:
        raise ValueError(f"{name} is an Octave {kind}; save it as a real matrix, or with save -v7")
    shape = int(facts["rows"]), int(facts["columns"])
    require_fits(name, shape)
    values = np.array(body.replace("NA", "nan").split(), float)
    if kind == "sparse matrix":
        rows, columns, entries = values.reshape(-1, 3).T
        return scipy.sparse.coo_array((entries, (rows.astype(int) - 1, columns.astype(int) - 1)), shape)
    return values.reshape(shape) if kind == "matrix" else scipy.sparse.diags_array(values, shape=shape)


def _hdf5_names(file: h5py.File) -> list[str]:
    names: list[str] = []

    def visit(name: str, node: Any) -> None:
        stored = isinstance(node, h5py.Dataset) and "MATLAB_sparse" not in node.parent.attrs
        if not name.startswith("#") and (stored or "MATLAB_sparse" in node.attrs):
            names.append(name)

    file.visititems(visit)
    return names


def _hdf5_value(path: Path, name: str) -> Any:
    def read(dataset: h5py.Dataset) -> np.ndarray:
        require_fits(name, dataset.shape)
        if dataset.external or dataset.is_virtual:
            raise ValueError(f"{name} keeps its data in another file")
        return np.asarray(dataset[()])

    with h5py.File(path) as file:
        node = file[name]
        if "MATLAB_sparse" in node.attrs:
            starts = read(node["jc"]).astype(np.int64)
            data, rows = (read(node[part]) if part in node else np.zeros(0) for part in ("data", "ir"))
            shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
            matrix = scipy.sparse.csc_array((data, rows.astype(np.int64), starts), shape=shape)
            matrix.check_format()
            return matrix
        kind = node.attrs.get("MATLAB_class", "double")
        if "MATLAB_object_decode" in node.attrs or not _NUMBERS.fullmatch(
            kind.decode() if isinstance(kind, bytes) else kind
        ):
            refuse_object(name)
        if node.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return "".join(map(chr, read(node).ravel()))
        return read(node).T  # MATLAB stores columns first
