"""Execute the notebooks: python notebooks/run.py [--store] [NOTEBOOK ...]"""

import argparse
import tempfile
from pathlib import Path

import nbclient
import nbformat
from traitlets.config import Config

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("notebooks", nargs="*", type=Path)
parser.add_argument("--store", action="store_true", help="write the outputs back")
options = parser.parse_args()


def run(path):
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        # Unix sockets, so that the kernel opens no port.
        config = Config(KernelManager={"transport": "ipc", "ip": f"{folder}/kernel"})
        nbclient.NotebookClient(
            notebook, config=config, timeout=1200, record_timing=False, coalesce_streams=True
        ).execute()
    if options.store:
        nbformat.write(notebook, path)
    print(f"{path.name} ran", flush=True)


for notebook in options.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
    run(notebook)
