"""An XDMF document: its includes and references, and the numbers in it or in HDF5 files."""

import math
import re
from xml.etree.ElementTree import Element

import numpy as np

from jaxfem.core import MeshError
from jaxfem.io import hdf5, xml
from jaxfem.io.parsing import parse_numbers
from jaxfem.io.source import Source

_STEP = re.compile(r"""(//?)([\w*]+)((?:\[(?:[^]"']|"[^"]*"|'[^']*')*\])*)""")
_TEST = re.compile(r"""\[\s*(?:(\d+)|@(\w+)\s*=\s*("[^"]*"|'[^']*')|(self::[^]]*))\s*\]""")
_LONGEST_CHAIN = 16
_VISIT = 20  # What looking at an element counts as, in bytes.


def setting(element: Element, *names: str, default: str = "") -> str:
    """In lower case. Most go by two names."""
    return next(filter(None, map(element.get, names)), default).strip().lower()


class Document:
    def __init__(self, source: Source) -> None:
        self.source, self.root = source, xml.parse(source.read(), "Xdmf")
        self._found: dict[str, list[Element]] = {}
        self._heavy: dict[str, Source] = {}
        self._parsed: dict[Element, np.ndarray] = {}

    def children(self, parent: Element, tag: str) -> list[Element]:
        """Those that it holds, includes or refers to."""
        found = []
        for child in parent:
            meant = self._included(child) if child.tag.endswith("}include") else [child]
            found += [self._followed(element) for element in meant if element.tag == tag]
        self.source.spend(_VISIT * (len(parent) + len(found)))
        return found

    def _included(self, include: Element) -> list[Element]:
        pointer = re.fullmatch(r"\s*(xpointer|element)\((.*)\)\s*", include.get("xpointer", ""))
        if include.get("href") or not pointer:
            raise MeshError("it includes another XML file, which is not supported. Read that one.")
        path = pointer[2] if pointer[1] == "xpointer" else re.sub(r"\d+", r"*[\g<0>]", pointer[2])
        return self._select(path)

    def _followed(self, element: Element) -> Element:
        for _ in range(_LONGEST_CHAIN):
            if (path := element.get("Reference")) is None:
                return element
            element = self._select((element.text or "") if path.upper() == "XML" else path)[0]
        raise MeshError(
            f"a reference names itself, or is past the limit of {_LONGEST_CHAIN} links."
        )

    def _select(self, path: str) -> list[Element]:
        """As much of XPath as XDMF's writers use. ElementTree's has no `self::`."""
        if (path := path.strip()) not in self._found:
            top = Element("")
            top.append(self.root)
            found = [top]
            if len(path) > 1000 or _STEP.sub("", path):
                raise MeshError(f"the path {path:.200} is not supported.")
            for slashes, tag, tests in _STEP.findall(path):
                parents = {p: None for e in found for p in (e.iter() if slashes == "//" else [e])}
                self.source.spend(_VISIT * sum(1 + len(parent) for parent in parents))
                found = [e for parent in parents for e in _passing(parent, tag, tests)]
            if not found or not path:
                raise MeshError(f"it refers to {path:.200}, which is not there.")
            self._found[path] = found
        return self._found[path]

    def is_plain(self, item: Element) -> bool:
        return setting(item, "ItemType", "Type", default="uniform") in ("uniform", "hyperslab")

    def holds_integers(self, item: Element) -> bool:
        item = self._parts(item)[0]
        if setting(item, "Format") != "hdf":
            return setting(item, "NumberType", "DataType", default="float") != "float"
        with hdf5.opened(self._file(item.text or "")) as file:
            return file[self._inner(item.text or "")].dtype.kind in "iu"

    def array(self, item: Element, on_field: bool = False) -> np.ndarray:
        """Its numbers in one row."""
        item, part = self._parts(item)
        shape = tuple(map(int, item.get("Dimensions", "").split()))
        encoding = setting(item, "Format", default="xml")
        if encoding == "hdf":
            return self.heavy(item.text or "", on_field, shape, part)
        if encoding != "xml":
            raise MeshError(f"data in the format {encoding} is not supported. Use HDF or XML.")
        if item not in self._parsed:
            kind = int if self.holds_integers(item) else float
            self._parsed[item] = parse_numbers((item.text or "").encode(), kind)
        values = self._parsed[item]
        _check_size(shape, values.size)
        values = values.reshape(shape or -1)[part].ravel()
        self.source.spend(values.nbytes, on_field)
        return values

    def heavy(
        self,
        address: str,
        on_field: bool,
        shape: tuple[int, ...] = (),
        part: tuple[slice, ...] = (),
    ) -> np.ndarray:
        """From an address such as `file.h5:/data`."""
        with hdf5.opened(self._file(address)) as file:
            data = file[self._inner(address)]
            _check_size(shape, data.size)
            if part and data.shape != shape:
                return hdf5.array(data, self.source, on_field).reshape(shape)[part].ravel()
            return hdf5.array(data, self.source, on_field, part).ravel()

    def _parts(self, item: Element) -> tuple[Element, tuple[slice, ...]]:
        """The item that holds the numbers, and which of them are meant."""
        kind = setting(item, "ItemType", "Type", default="uniform")
        if kind == "uniform":
            return item, ()
        if kind != "hyperslab":
            raise MeshError(f"a DataItem of the type {kind} is not supported.")
        bounds, whole = self.children(item, "DataItem")
        rows = parse_numbers((bounds.text or "").encode(), int).reshape(3, -1).T.tolist()
        return whole, tuple(slice(start, start + step * n, step) for start, step, n in rows)

    def _file(self, address: str) -> Source:
        if (name := address.rpartition(":")[0].strip()) not in self._heavy:
            self._heavy[name] = self.source.beside(name)
        return self._heavy[name]

    @staticmethod
    def _inner(address: str) -> str:
        return address.rpartition(":")[2].strip()


def _passing(parent: Element, tag: str, tests: str) -> list[Element]:
    found = [child for child in parent if tag in ("*", child.tag)]
    if _TEST.sub("", tests):
        raise MeshError(f"the test {tests:.200} in a path is not supported.")
    for position, name, value, tags in _TEST.findall(tests):
        if position:
            found = found[int(position) - 1 : int(position)]
        elif name:
            found = [child for child in found if child.get(name) == value[1:-1]]
        else:
            found = [child for child in found if child.tag in re.findall(r"self::(\w+)", tags)]
    return found


def _check_size(shape: tuple[int, ...], size: int) -> None:
    if shape and math.prod(shape) != size:
        raise MeshError(f"a header claims {math.prod(shape):,} numbers, but it holds {size:,}.")
