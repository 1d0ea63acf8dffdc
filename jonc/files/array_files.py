"""Named arrays from MATLAB, Octave, NumPy, Matrix Market and JSON files. Nothing is ever unpickled."""

import json
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # which loads each of its parts on first use

from jonc import limits
from jonc.files.loaders import Loader, flattened, require_fits
from jonc.files.mat_files import read_mat
from jonc.files.text_files import kind_of, read_text
from jonc.naming import match, plain

SINGLE = (".npy", ".mtx")  # these hold one array


class Variables:
    """The variables of one file. Those inside a struct have dotted names, and also answer to their last part."""

    def __init__(self, path: Path) -> None:
        limits.require_file(path)
        self.path = path
        reader = READERS[match("kind of array file", kind_of(path), READERS)]
        self._loaders: dict[str, Loader] = self._guarded(lambda: dict(reader(path)))

    def find(self, name: str) -> str | None:
        """The full name of the variable that `name` stands for, if there is one."""
        for spelling in (str, plain):
            for part in (lambda full: full, lambda full: full.rpartition(".")[2]):
                found = [full for full in self._loaders if spelling(part(full)) == spelling(name)]
                if len(found) > 1:
                    raise ValueError(f"{self.path} holds {' and '.join(found)}; name the one that you mean.")
                if found:
                    return found[0]
        return None

    def __getitem__(self, name: str) -> Any:
        full = self.find(name) or match(f"variable in {self.path} named", name, self._loaders)
        return self._guarded(self._loaders[full])

    def numbers(self, name: str, check_rows: Callable[[int], None] = lambda rows: None) -> np.ndarray:
        """A variable as a dense float64 array."""
        value, label = self[name], f"{name} in {self.path}"
        check_rows(next(iter(getattr(value, "shape", ())), 1))
        if scipy.sparse.issparse(value):
            require_fits(label, value.shape)
            value = value.toarray()
        try:
            array = np.asarray(value)
        except ValueError:
            raise ValueError(f"{label} has rows of different lengths.") from None
        if array.dtype.kind not in "biuf":
            held = "complex numbers" if array.dtype.kind == "c" or array.dtype.names else "text, gaps or objects"
            raise ValueError(f"{label} holds {held}; it must hold real numbers only.")
        return array.astype(np.float64)

    def _guarded(self, load: Loader) -> Any:
        try:
            return load()
        except Exception as error:  # the parsers raise all kinds on a damaged file
            raise ValueError(f"{self.path} cannot be read as a {self.path.suffix} file: {error}") from None


def _npz(path: Path) -> Iterator[tuple[str, Loader]]:
    def load(member: zipfile.ZipInfo) -> np.ndarray:
        limits.require_at_most("its unpacked size in bytes", member.file_size, limits.FILE_BYTES)
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            yield member.filename.removesuffix(".npy"), lambda member=member: load(member)  # type: ignore[misc]


def _npy(path: Path) -> Iterator[tuple[str, Loader]]:
    yield "array", lambda: np.lib.format.open_memmap(path, mode="r")  # which refuses objects


def _mtx(path: Path) -> Iterator[tuple[str, Loader]]:
    rows, columns, entries, *_ = scipy.io.mminfo(path)
    require_fits("it", (entries,))
    require_fits("it", (rows, columns))
    yield "array", lambda: scipy.io.mmread(path, spmatrix=False)


def _json(path: Path) -> Iterator[tuple[str, Loader]]:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(dict(pairs)) < len(pairs):
            raise ValueError(f"a key is given twice among {[key for key, _ in pairs]}")
        return dict(pairs)

    return flattened(json.loads(read_text(path), object_pairs_hook=unique))


READERS = {".mat": read_mat, ".mtx": _mtx, ".npz": _npz, ".npy": _npy, ".json": _json}
