"""The files and the code that an experiment names, and their hashes."""

import ast
import hashlib
import importlib
import importlib.util
import re
import site
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jonc import limits
from jonc.experiments.schema import BACKSLASHES
from jonc.files.array_files import READERS, SINGLE, Variables
from jonc.files.table_files import TABLES
from jonc.files.text_files import kind_of
from jonc.files.trace_files import read_matrix
from jonc.naming import match

INDIRECT = "the local module"


class Sources:
    """Paths are relative to the experiment's `folder`. `hashes` gains an entry for everything that is read."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.hashes: dict[str, str] = {}

    def path(self, name: Any) -> Path:
        if not isinstance(name, str):
            raise ValueError(f"A file's name must be text in quotes, but is {name!r}.")
        path = self.folder / Path(name).expanduser()
        if not path.exists() and re.search(r"[\b\t\n\f\r]", name):
            raise ValueError(f"There is no file {name!r}. {BACKSLASHES}")
        if not path.exists() and "\\" in name:  # a file that was written on Windows
            path = self.folder / name.replace("\\", "/")
        self._record(f"the file {name}", path)
        return path

    def array(self, value: Any, file: str | None) -> Any:
        """`value` itself, unless it is text: then the file of that name, or else that variable of `file`."""
        if not isinstance(value, str):
            return value
        if kind_of(Path(value)) in (*TABLES, *SINGLE):
            return read_matrix(self.path(value))
        if file is None or kind_of(Path(file)) not in READERS:
            raise ValueError(f"{value!r} should be numbers, a CSV or .npy file, or a variable of the plant's file.")
        return Variables(self.path(file)).numbers(value)

    def vector(self, value: Any, file: str | None) -> Any:
        """As `array`, for what MATLAB and CSV files can only store as a matrix."""
        return np.squeeze(self.array(value, file)) if isinstance(value, str) else value

    def imported(self, name: Any) -> Any:
        """The object `module:name`. Importing it runs the module's code."""
        module_name, _, attribute = str(name).rpartition(":" if ":" in str(name) else ".")
        if not module_name:
            raise ValueError(f"import must look like 'my_module:MyController', but is {name!r}.")
        if str(self.folder.resolve()) not in sys.path:
            sys.path.insert(0, str(self.folder.resolve()))
        try:
            module = importlib.import_module(module_name)
        except Exception as error:  # the user's code may raise anything
            raise ValueError(f"Importing {module_name} failed with {type(error).__name__}: {error}") from error
        if module.__file__:
            self._record(f"the module {module_name}", Path(module.__file__))
            self._record_imports(module_name, Path(module.__file__))
        public = [other for other in dir(module) if other == attribute or not other.startswith("_")]
        return getattr(module, match(f"name in {module_name} like", attribute, public))

    def _record_imports(self, name: str, file: Path) -> None:
        """Hash the user's own modules that this one may import, at any depth. Installed ones are left out."""
        package = name if file.stem == "__init__" else name.rpartition(".")[0]
        roots = {self.folder.resolve(), *(Path(entry).resolve() for entry in sys.path if _is_own(Path(entry)))}
        for other in sorted({name.rpartition(".")[0], *_imports(file, package)} - {""}):
            stems = [root.joinpath(*other.split(".")) for root in sorted(roots) if other.split(".")[0] != "jonc"]
            found = [
                path for stem in stems for path in (stem / "__init__.py", stem.with_suffix(".py")) if path.is_file()
            ]
            if found and (label := f"{INDIRECT} {other}") not in self.hashes:
                self.hashes[label] = hashlib.sha256(b"".join(path.read_bytes() for path in found)).hexdigest()
                self._record_imports(other, found[0])

    def _record(self, label: str, path: Path) -> None:
        if label not in self.hashes:
            limits.require_file(path)
            with path.open("rb") as file:
                self.hashes[label] = hashlib.file_digest(file, "sha256").hexdigest()


def _is_own(folder: Path) -> bool:
    installed = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    return not any(folder.resolve().is_relative_to(Path(each).resolve()) for each in installed)


def _imports(file: Path, package: str) -> Iterator[str]:
    """Every name that an `import` in the file may load, inside functions too."""
    for node in ast.walk(ast.parse(file.read_bytes())) if file.suffix == ".py" else ():
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (base, *(f"{base}.{alias.name}" for alias in node.names))
