"""Each format of a scan gives the frames, positions and geometry that its specification means."""

import tempfile

import h5py
import numpy as np
import pytest
import tifffile

import jaxphase as jp
from jaxphase.ptycho import _frames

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
    monkeypatch.setattr(_frames, "LARGEST_IN_MEMORY", 0 if stays_on_disk else 2**20)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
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
    assert scan.kind == "fourier" and scan.positions[10] == pytest.approx([0.6, 0])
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


def test_cxi_gives_its_dark_frame_and_its_units(tmp_path):
    write_cxi(path := tmp_path / "a.cxi")
    with h5py.File(path, "a") as file:
        detector = file["entry_1/instrument_1/detector_1"]
        detector["data_dark"] = np.full((3, 16, 16), 4.0)
        energy, moves = (
            file[f"entry_1/{it}"]
            for it in ("instrument_1/source_1/energy", "sample_1/geometry_1/translation")
        )
        for item, factor, unit in (
            (detector["distance"], 1e3, "mm"),
            (moves, 1e6, "um"),
            (energy, 1 / 1.602176634e-16, "keV"),
        ):
            item[()], item.attrs["units"] = item[()] * factor, unit
    scan = jp.ptycho.read(path, saturation=600, detector=jp.Detector(gain=2))
    np.testing.assert_allclose(scan.positions, PLACES)
    np.testing.assert_allclose(scan.pixel, WAVELENGTH * DISTANCE / (16 * PIXEL), 1e-6)
    assert (scan.detector.dark == 4).all() and (scan.detector.gain, scan.detector.saturation) == (
        2,
        600,
    )


@pytest.mark.parametrize(
    ("write", "name", "value", "cause"),
    [
        (write_cxi, "entry_1/sample_1/geometry_1/surface_normal", [0.5, 0, 0.866], "tilted by 30"),
        (write_cxi, "entry_1/instrument_1/source_1/wavelength", [1e-10, 2e-10], "several values"),
        (write_ptylab, "spectralDensity", [1e-10, 2e-10], "several values"),
        (write_ptylab, "theta", [45.0], "reflection"),
    ],
)
def test_what_is_not_modelled_is_refused(write, name, value, cause, tmp_path):
    write(path := tmp_path / "scan")
    with h5py.File(path, "a") as file:
        file[name] = value
    with pytest.raises(ValueError, match=cause):
        jp.ptycho.read(path)


def test_ptypy_weights_may_differ_from_frame_to_frame(tmp_path):
    write_ptyd(path := tmp_path / "a.ptyd")
    with h5py.File(path, "a") as file:
        del file["chunks/3/weights"]
        file["chunks/3/weights"] = ~MASK.T[None]
    missing = jp.ptycho.read(path).missing
    assert np.array_equal(missing[3], MASK.T) and np.array_equal(missing[4], MASK)


@pytest.mark.parametrize("first", [0, 1])
def test_emd_gives_its_calibration(tmp_path, first):
    with h5py.File(path := tmp_path / "a.emd", "w") as file:
        file.attrs["version_major"] = 1 - first
        file.create_group("microscope").attrs["voltage"] = 300.0
        group = file.create_group("root/cube")
        group.attrs["emd_group_type"], group["data"] = (
            first or "array",
            FRAMES.reshape(3, 4, 16, 16),
        )
        units = ["[n_m]"] * 2 + ["[n_m^-1]"] * 2 if first else ["nm"] * 2 + ["A^-1"] * 2
        for axis, (size, unit) in enumerate(
            zip([0.1, 0.2, *[0.5 if first else 0.05] * 2], units, strict=True)
        ):
            group[f"dim{axis + first}"] = [0, size]
            group[f"dim{axis + first}"].attrs["units"] = unit
    scan = jp.ptycho.read(path)
    np.testing.assert_allclose(scan.positions[6], [1e-10, 4e-10])
    np.testing.assert_allclose(
        [*scan.pixel, scan.wavelength], [1.25e-10, 1.25e-10, 1.9687e-12], 1e-4
    )


@pytest.mark.parametrize("stays_on_disk", [False, True])
def test_an_empad_file(tmp_path, monkeypatch, stays_on_disk):
    monkeypatch.setattr(_frames, "LARGEST_IN_MEMORY", 2**18 if stays_on_disk else 2**29)
    frames = np.zeros((3, 4, 130, 128), np.float32)
    frames[:, :, 56:72, 56:72] = FRAMES.reshape(3, 4, 16, 16)
    frames.tofile(tmp_path / "a.raw")
    entries = '<raw_file filename="a.raw"/><pix_x>4</pix_x><pix_y>3</pix_y><scan_parameters/>'
    (tmp_path / "a.xml").write_text(f"<root>{entries}</root>")
    scan = jp.ptycho.read(tmp_path / "a.xml", step=5e-11, voltage=200e3, angle=1e-3)
    assert np.array_equal(scan.intensity[np.arange(12)].sum((1, 2)), FRAMES.sum((1, 2)))
    assert scan.pixel == pytest.approx([2.5079e-12 / 0.128] * 2, rel=1e-4)


def test_frames_may_be_on_the_last_axis():
    scan = jp.ptycho.scan(np.moveaxis(FRAMES, 0, -1), 1e7 * PLACES)
    assert np.array_equal(scan.intensity, FRAMES)


def test_raw_frames_are_centred_cropped_and_binned():
    disc = 100 * (np.hypot(*(np.indices((96, 96)).T - [40.5, 54.5]).T) < 12)
    raw = 50 + RNG.poisson(disc, (12, 96, 96))
    raw[:, 20, 40] = 9000
    optics = {"voltage": 300e3, "convergence": 0.024}
    scan = jp.ptycho.scan(raw, PLACES / 1e4, centered=True, crop=48, binning=2, **optics)
    mean = scan.intensity.mean(0)
    assert scan.frame_shape == (24, 24) and np.isnan(mean).sum() == 1
    assert np.nansum(mean * np.indices(mean.shape), (1, 2)) / np.nansum(mean) == pytest.approx(
        [12, 12], abs=0.05
    )
    assert np.nansum(mean) == pytest.approx(disc.sum(), rel=0.01)
    assert scan.pixel == pytest.approx([1.9687e-12 / (48 * 0.002)] * 2, rel=0.02)
