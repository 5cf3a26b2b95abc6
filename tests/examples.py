"""Simulated files, under the names that the manual's examples read."""

from pathlib import Path

import gemmi
import h5py
import numpy as np
import tifffile

import jaxphase as jp
from tests.crystals import synthetic


def crystal():
    synthetic.write_files(Path())
    for ending in (".hkl", ".ins"):
        Path("made").with_suffix(ending).rename(f"crystal{ending}")


def protein():
    """A small molecule stands in, in a protein's format."""
    _, cell, rows = synthetic.measured()
    mtz = gemmi.Mtz(with_base=True)
    mtz.spacegroup = gemmi.SpaceGroup("P 21")
    mtz.add_dataset("made")
    mtz.set_cell_for_all(gemmi.UnitCell(*cell))
    mtz.add_column("I", "J")
    mtz.add_column("SIGI", "Q")
    mtz.set_data(np.column_stack(rows).astype(np.float32))
    mtz.write_to_file("protein.mtz")


def scan():
    made, wavelength, pixel, distance = jp.ptycho.simulate(0, size=32, frames=100), 1e-10, 1e-4, 2
    places = made.scan.positions * wavelength * distance / (32 * pixel)
    with h5py.File("scan.cxi", "w") as file:
        detector = file.create_group("entry_1/instrument_1/detector_1")
        detector["data"], detector["distance"] = made.scan.intensity, distance
        detector["basis_vectors"] = -pixel * np.eye(3, 2)
        file["entry_1/instrument_1/source_1/wavelength"] = wavelength
        file["entry_1/sample_1/geometry_1/translation"] = np.pad(places, ((0, 0), (0, 1)))
        file["entry_1/data_1/data"] = h5py.SoftLink(detector["data"].name)


def raster():
    positions = 3.0 * np.indices((10, 10)).reshape(2, -1).T
    made = jp.ptycho.simulate(0, optics="electron lens", size=32, positions=positions, counts=300)
    frames = np.pad(np.fft.fftshift(made.scan.intensity, (1, 2)), ((0, 0), (4, 4), (4, 4)))
    np.save("raster.npy", frames.reshape(10, 10, 40, 40))


def frames():
    grain = np.hypot.reduce(np.indices((8, 10, 10)).T - [3.5, 4.5, 4.5], -1).T < 3.6
    pattern = np.fft.fftshift(abs(np.fft.fftn(grain, (18, 28, 28), (0, 1, 2))) ** 2)
    Path("frames").mkdir()
    for number, frame in enumerate(np.random.default_rng(0).poisson(pattern)):
        tifffile.imwrite(f"frames/{number}.tif", frame.astype(np.uint32))


FILES = {"crystal.hkl": crystal, "protein.mtz": protein, "scan.cxi": scan}
FILES |= {"raster.npy": raster, "frames/": frames}
