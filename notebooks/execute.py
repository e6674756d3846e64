"""Run every notebook, or those named, failing on any error. With --write, store the outputs."""

import pathlib
import sys

import nbformat
from nbclient import NotebookClient


def main():
    named = [pathlib.Path(word) for word in sys.argv[1:] if word != "--write"]
    for path in named or sorted(pathlib.Path(__file__).parent.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=600, record_timing=False).execute()
        if "--write" in sys.argv:
            for cell in notebook.cells:
                if (
                    cell.cell_type == "code"
                ):  # warnings and progress bars name local paths and times
                    cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
            nbformat.write(notebook, path)
        print(f"{path.name}: ran")


if __name__ == "__main__":
    main()
