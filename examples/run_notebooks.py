"""Runs each notebook of this folder in an empty one, and fails at the first error. The notebooks are left unchanged."""

import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for path in sorted(Path(__file__).parent.glob("*.ipynb")):
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(nbformat.read(path, as_version=4), timeout=600).execute(cwd=folder)
    print(f"{path.name} ran")
