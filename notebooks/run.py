"""Execute the notebooks: python notebooks/run.py [--store] [NOTEBOOK ...]"""

import argparse
from pathlib import Path

import nbclient
import nbformat

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("notebooks", nargs="*", type=Path)
parser.add_argument("--store", action="store_true", help="write the outputs back")
options = parser.parse_args()

for path in options.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(
        notebook, timeout=600, record_timing=False, coalesce_streams=True
    ).execute()
    if options.store:
        nbformat.write(notebook, path)
    print(f"{path.name} ran", flush=True)
