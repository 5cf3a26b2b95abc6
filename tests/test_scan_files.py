"""Each format of a scan gives the frames, positions and geometry that its specification means."""

import h5py
import numpy as np
import pytest
import tifffile

import jaxphase as jp
from jaxphase.ptycho import _reading

RNG = np.random.default_rng(100)
FRAMES = RNG.poisson(5 + 500 * np.outer(*[np.hanning(16)] * 2) ** 4, (12, 16, 16)).astype(np.uint16)
# In metres, as (row, column).
PLACES = 1e-7 * RNG.uniform(0, 30, (12, 2))
WAVELENGTH, DISTANCE, PIXEL = 1.5e-10, 2.0, 172e-6
MASK = np.zeros((16, 16), bool)
MASK[2, 5] = True


def write_cxi(path):
    with h5py.File(path, "w") as file:
        detector = file.create_group("entry_1/instrument_1/detector_1")
        detector["data"], detector["mask"], detector["distance"] = FRAMES, MASK * 1, DISTANCE
        # Here rows run along +x and columns along -y.
        detector["basis_vectors"] = PIXEL * np.array([[1, 0], [0, -1], [0, 0]])
        file["entry_1/instrument_1/source_1/energy"] = 1.98644586e-25 / WAVELENGTH
        moves = np.column_stack([-PLACES[:, 0], PLACES[:, 1], np.zeros(12)])
        file["entry_1/sample_1/geometry_1/translation"] = moves
        file["entry_1/data_1/data"] = h5py.SoftLink(detector["data"].name)


def write_ptylab(path):
    with h5py.File(path, "w") as file:
        file["ptychogram"], file["orientation"] = FRAMES[:, :, ::-1].swapaxes(1, 2), [5]
        file["encoder"], file["wavelength"] = PLACES, [WAVELENGTH]
        file["dxd"], file["zo"] = [PIXEL], [DISTANCE]


def write_ptyd(path):
    with h5py.File(path, "w") as file:
        for number in range(12):
            chunk = file.create_group(f"chunks/{number}")
            chunk["data"], chunk["positions"] = FRAMES[[number]], PLACES[[number]]
            chunk["weights"] = np.zeros(0)
        file["meta/energy"], file["meta/distance"] = 1.23984198e-9 / WAVELENGTH, DISTANCE
        file["meta/psize"], file["meta/weight2d"] = [PIXEL, PIXEL], ~MASK * 1.0
        file["meta/propagation"] = "farfield"


def write_npz(path):
    geometry = {"wavelength": WAVELENGTH, "distance": DISTANCE, "pixel": PIXEL}
    with path.open("wb") as file:
        np.savez_compressed(file, intensity=FRAMES, positions=PLACES, missing=MASK, **geometry)


WRITERS = write_cxi, write_ptylab, write_ptyd, write_npz


@pytest.mark.parametrize("stays_on_disk", [False, True])
@pytest.mark.parametrize("write", WRITERS)
def test_each_format(write, stays_on_disk, tmp_path, monkeypatch):
    monkeypatch.setattr(_reading, "_LARGEST_IN_MEMORY", 0 if stays_on_disk else 2**20)
    monkeypatch.setattr(_reading.tempfile, "tempdir", str(tmp_path))
    write(tmp_path / "scan")
    scan = jp.ptycho.read(tmp_path / "scan")
    assert isinstance(scan.intensity, np.ndarray) != stays_on_disk
    np.testing.assert_array_equal(scan.intensity[np.arange(12)], FRAMES)
    np.testing.assert_allclose(scan.positions, PLACES)
    np.testing.assert_allclose(scan.pixel, WAVELENGTH * DISTANCE / (16 * PIXEL), 1e-6)
    assert scan.centered and scan.kind == "far"
    if write is not write_ptylab:
        np.testing.assert_array_equal(scan.missing, MASK)


@pytest.mark.parametrize("write", WRITERS)
def test_a_cut_file_is_named(write, tmp_path):
    write(path := tmp_path / "scan")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match="scan: is damaged"):
        jp.ptycho.read(path)


def test_a_diverging_beam_is_magnified(tmp_path):
    write_cxi(tmp_path / "a.cxi")
    scan = jp.ptycho.read(tmp_path / "a.cxi", focus=0.004)
    assert scan.kind == "near" and scan.pixel == pytest.approx([PIXEL / 501] * 2)


def test_leds_of_ptylab(tmp_path):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file["ptychogram"], file["encoder"] = FRAMES, np.outer(np.arange(12), [3e-3, 0])
        for name, value in {"zled": 0.04, "magnification": 4, "dxd": 6e-6, "NA": 0.1}.items():
            file[name] = [value]
        file["wavelength"] = [6e-7]
    scan = jp.ptycho.read(tmp_path / "a.hdf5")
    assert scan.kind == "fourier" and scan.positions[10] == pytest.approx([-0.6, 0])
    assert scan.pixel * scan.upsampling == pytest.approx([1.5e-6] * 2)


def test_a_raster(tmp_path):
    np.save(tmp_path / "a.npy", FRAMES.reshape(3, 4, 16, 16))
    assert jp.ptycho.read(tmp_path / "a.npy", step=[2, 3]).positions[6].tolist() == [2, 6]
    with pytest.raises(ValueError, match="the step of its raster"):
        jp.ptycho.read(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{y:.9e} {x:.9e}"),
        ("name,X (um),Y (um)\n", "frame.tif,{x_um:.6f},{y_um:.6f}"),
        ("A scan\nX position;Y position\n(um);(um)\n", "{x_um:.6f};{y_um:.6f}"),
        ("# x y\n", "{x:.9e}\t{y:.9e}"),
    ],
)
def test_a_folder_and_a_table(header, row, tmp_path):
    (folder := tmp_path / "frames").mkdir()
    for number, frame in enumerate(FRAMES):
        tifffile.imwrite(folder / f"frame{number}.tif", frame)
    rows = [row.format(y=y, x=x, y_um=1e6 * y, x_um=1e6 * x) for y, x in PLACES]
    (table := tmp_path / "positions.csv").write_text(header + "\n".join(rows))
    scan = jp.ptycho.read(folder, positions=table, energy=8e3, distance=DISTANCE, pixel=PIXEL)
    np.testing.assert_array_equal(scan.intensity, FRAMES)
    np.testing.assert_allclose(scan.positions, PLACES, atol=1e-12)
