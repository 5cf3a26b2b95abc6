"""Measured crystal structures, beside cctbx's charge flipping."""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import jaxphase as jp
from bench.common import data_folder, run_parts
from bench.structure_checks import match_of


def names(macromolecules=False):
    index = json.loads((data_folder() / "crystals" / "index.json").read_text())
    return [own["name"] for own in index if own["name"].startswith("pdb") == macromolecules]


def data_file(name):
    files = sorted((data_folder() / "crystals" / name).iterdir())
    suffixes = ".mtz", ".gz", ".hkl", ".fcf", ".cif"
    return next(file for suffix in suffixes for file in files if file.suffix == suffix)


def reference(name):
    return np.load(data_folder() / "crystals" / name / "reference.npz")
