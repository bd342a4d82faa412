"""Runs a notebook in a fresh kernel without ipywidgets, and checks what its reader would see."""

import sys
import tempfile

import nbformat
from nbclient import NotebookClient

notebook = nbformat.read(sys.argv[1], as_version=4)
notebook.cells.insert(0, nbformat.v4.new_code_cell("import sys; sys.modules['ipywidgets'] = None"))
with tempfile.TemporaryDirectory() as folder:
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}}).execute()

for cell in notebook.cells:
    outputs = cell.get("outputs", [])
    shown = [output.get("data", {}) for output in outputs]
    warned = [output.text for output in outputs if output.get("name") == "stderr"]
    assert not warned, f"{cell.source}\nwarns: {warned}"
    if cell.cell_type == "code" and "ace.plots." in cell.source:
        assert any("image/png" in data for data in shown), f"{cell.source}\nshows no picture"
    if cell.cell_type == "code" and "progress_bar=True" in cell.source:
        lines = [data.get("text/plain", "") for data in shown]
        assert sum("learn: certified" in line for line in lines) == 1, f"shows {lines}"
print(f"{sys.argv[1]} runs, and shows its pictures and its progress.")
