"""Run notebooks and store their outputs: python docs/run_notebooks.py NOTEBOOK ..."""

import re
import sys
import tempfile

import nbformat
from nbclient import NotebookClient

for path in sys.argv[1:]:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, timeout=900, record_timing=False, resources=resources).execute()
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if output.output_type == "stream":  # A warning starts with a file of this machine.
            output.text = re.sub(r"(?m)^\S+\.py:\d+: ", "", output.text)
    nbformat.write(notebook, path)
