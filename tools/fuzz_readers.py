"""Fuzzes the file readers with atheris: any input must give a mesh or a `MeshError`, and soon.

    pip install atheris
    python tools/fuzz_readers.py .msh -max_total_time=600

The first argument is an extension, and the others go to libFuzzer. It saves any input that fails
in the current folder.
"""

import contextlib
import sys
import tempfile
import warnings
from pathlib import Path

import atheris

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
with atheris.instrument_imports(include=["jaxfem.io"]):
    from sample_files import write_all

    import jaxfem as fem

XML = (".vtu", ".vti", ".vtr", ".vts", ".vtp", ".pvd")  # These have one reader.


def main(suffix: str, options: list[str]) -> None:
    folder, corpus = (Path(tempfile.mkdtemp()) for _ in range(2))
    for name, data in write_all(folder).items():
        if name.endswith(XML if suffix in XML else suffix):
            (corpus / name).write_bytes(data)
    path = folder / f"fuzzed{suffix}"

    def attempt(data: bytes) -> None:
        path.write_bytes(data)
        with contextlib.suppress(fem.MeshError):
            assert fem.read_mesh(path).num_cells > 0
            fem.read_fields(path)

    warnings.simplefilter("ignore")
    atheris.Setup([sys.argv[0], str(corpus), "-timeout=5", "-rss_limit_mb=2000", *options], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
