"""Files as detectors and their libraries write them."""

import gzip
import struct

import fabio
import h5py
import hdf5plugin
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile

import jaxphase as jp
from jaxphase.files import read, read_problem

FRAMES = np.random.default_rng(0).integers(1, 60000, (5, 6, 7)).astype(np.uint16)
IMAGE, BAD = FRAMES[0], FRAMES[1] < 9000


def hdf5(path, contents, **attributes):
    with h5py.File(path, "w") as file:
        for name, value in contents.items():
            file[name] = value
        for name, attribute in attributes.items():
            file[name.replace("__", "/")].attrs.update(attribute)
    return path


def compressed(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("data", data=IMAGE, **hdf5plugin.Bitshuffle())


def gzipped_edf(path):
    fabio.edfimage.EdfImage(IMAGE).write(str(plain := path.with_suffix("")))
    path.write_bytes(gzip.compress(plain.read_bytes()))


def mrc(path):
    header = struct.pack("<4i", 7, 6, 1, 6).ljust(208, b"\0") + b"MAP "
    path.write_bytes(header.ljust(1024, b"\0") + IMAGE.tobytes())


WRITERS = {
    "bitshuffle.h5": compressed,
    "lzw.tif": lambda path: tifffile.imwrite(path, IMAGE, compression="lzw"),
    "a.png": lambda path: path.write_bytes(imagecodecs.png_encode(IMAGE)),
    "a.cbf": lambda path: fabio.cbfimage.CbfImage(IMAGE.astype(np.int32)).write(str(path)),
    "a.edf.gz": gzipped_edf,
    "a.txt.gz": lambda path: np.savetxt(path, IMAGE),
    "a.mrc": mrc,
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats_read_alike_and_keep_the_limit(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    np.testing.assert_array_equal(read(path), IMAGE)
    with pytest.raises(ValueError, match=f"{name}.*max_bytes"):
        read(path, max_bytes=50)


def test_an_eiger_master_file(tmp_path):
    links = {}
    for number, part in enumerate((FRAMES[:3], FRAMES[3:]), 1):
        hdf5(tmp_path / f"run_{number}.h5", {"entry/data/data": part})
        links[f"entry/data/data_{number:06}"] = h5py.ExternalLink(
            f"run_{number}.h5", "entry/data/data"
        )
    mask = {"entry/instrument/detector/detectorSpecific/pixel_mask": BAD * np.uint32(2)}
    values = read(path := hdf5(tmp_path / "master.h5", links | mask))
    np.testing.assert_array_equal(values.data, FRAMES)
    np.testing.assert_array_equal(values.mask, [BAD] * 5)
    (tmp_path / "run_2.h5").unlink()
    with pytest.raises(ValueError, match=r"run_2\.h5, which is absent"):
        read(path)


def test_a_virtual_dataset_gives_no_silent_zeros(tmp_path):
    layout = h5py.VirtualLayout((3, 6, 7), np.uint16)
    for i in (0, 2):
        hdf5(tmp_path / f"part{i}.h5", {"data": FRAMES[i]})
        layout[i] = h5py.VirtualSource(f"part{i}.h5", "data", (6, 7))
    with h5py.File(path := tmp_path / "virtual.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    values = read(path)
    np.testing.assert_array_equal(values.compressed(), FRAMES[:3:2].ravel())
    hdf5(tmp_path / "part2.h5", {"other": IMAGE})
    with pytest.raises(ValueError, match=r"part2\.h5, where they are absent"):
        read(path)
    (tmp_path / "part2.h5").unlink()
    with pytest.raises(ValueError, match=r"part2\.h5, which is absent"):
        read(path)


def test_an_unfinished_scan_is_masked(tmp_path):
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:
        file.create_dataset("data", FRAMES.shape, np.uint16, chunks=(1, 6, 7))[:2] = FRAMES[:2]
    frames = read(path)
    assert frames.mask[2:].all() and np.array_equal(frames[:2].filled(0), FRAMES[:2])


def test_nexus_signals_and_dummies(tmp_path):
    flags = BAD + np.uint32(2**31)  # The top bit is only a remark.
    contents = {"e/d/counts": IMAGE, "e/d/x": np.arange(7), "e/i/detector/pixel_mask": flags}
    values = read(hdf5(tmp_path / "a.nxs", contents, e__d={"signal": "counts"}))
    np.testing.assert_array_equal(values.compressed(), IMAGE[~BAD])
    marked = np.where(BAD, -10.02, IMAGE).astype(np.float32)
    fabio.edfimage.EdfImage(marked, {"Dummy": "-10", "DDummy": "0.1"}).write(
        str(tmp_path / "a.edf")
    )
    np.testing.assert_array_equal(read(tmp_path / "a.edf").mask, BAD)


def test_a_cxi_mask_is_that_of_the_datas_own_detector(tmp_path):
    first, second = (f"/entry_1/instrument_1/detector_{i}" for i in (1, 2))
    contents = {f"{first}/data": IMAGE, f"{first}/mask": 1 * ~BAD}
    contents |= {f"{second}/data": IMAGE, f"{second}/mask": 1 * BAD}
    contents |= {"entry_1/data_1/data": h5py.SoftLink(f"{second}/data")}
    contents |= {"entry_1/data_2/data": h5py.SoftLink(f"{first}/data")}
    path = hdf5(tmp_path / "a.cxi", contents)
    np.testing.assert_array_equal(read(path).mask, BAD)
    other = read(path, dataset="entry_1/data_2/data", mask_means="missing")
    np.testing.assert_array_equal(other.mask, ~BAD)


@pytest.mark.parametrize("centered", [False, True])
def test_cxi_says_what_it_holds(tmp_path, centered):
    problem = jp.problem(intensity=IMAGE, missing=BAD, real=False, centered=centered)
    x = np.where(BAD, 1j, 0)
    result = jp.Result(x, 0.1, False, 2, 9, None, (), "", "made up")
    jp.files.write_cxi(path := tmp_path / "a.cxi", problem, result)
    again = read_problem(path, real=False)
    assert again.centered == centered
    np.testing.assert_allclose(again.amplitude, problem.amplitude, rtol=1e-6)
    with h5py.File(path) as file:
        assert file["entry_1/image_1/is_fft_shifted"][()] == (not centered)
        np.testing.assert_array_equal(file["entry_1/image_1/mask"][()] == 0x10000, BAD)
    with pytest.raises(ValueError, match="data_type is intensity"):
        read_problem(path, "amplitude")
    with pytest.raises(ValueError, match="has its zero frequency"):
        read_problem(path, centered=not centered)


@pytest.mark.parametrize("options", [{"imagej": True}, {"metadata": None}, {}])
def test_a_cut_stack_is_refused(tmp_path, options):
    tifffile.imwrite(path := tmp_path / "a.tif", FRAMES, **options)
    np.testing.assert_array_equal(read(path), FRAMES)
    with tifffile.TiffFile(path) as tiff:
        last_frame = tiff.pages[-1].dataoffsets[0]
    path.write_bytes(path.read_bytes()[: last_frame + 1])
    with pytest.raises(ValueError, match=r"truncated|damaged"):
        read(path)


def test_tiff_pages_palettes_and_colours(tmp_path):
    for frame in FRAMES:
        tifffile.imwrite(tmp_path / "appended.tif", frame, append=True)
    np.testing.assert_array_equal(read(tmp_path / "appended.tif"), FRAMES)
    indices, ramp = (IMAGE >> 8).astype(np.uint8), np.arange(256, dtype=np.uint16) * 256
    tifffile.imwrite(path := tmp_path / "a.tif", indices, colormap=np.stack([ramp[::-1]] * 3))
    np.testing.assert_array_equal(read(path), 255 - indices)
    tifffile.imwrite(path, indices, colormap=np.stack([ramp, ramp, ramp[::-1]]))
    with pytest.raises(ValueError, match="colour"):
        read(path)
    tifffile.imwrite(path, FRAMES[:3], photometric="rgb", planarconfig="separate", metadata=None)
    with pytest.raises(ValueError, match="colour"):
        read(path)


def test_matlab_keeps_its_classes(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"c": np.array([[3, 255, 7]], np.uint8)})
    stored = bytearray(path.read_bytes())
    stored[144] = 6  # The class "double", stored as bytes: MATLAB does this to small whole numbers.
    path.write_bytes(stored)
    assert read(path).dtype == float and read(path).tolist() == [3, 255, 7]
    with h5py.File(path, "w", userblock_size=512) as file:
        file["x"] = np.array([0, 3], np.uint64)
        file["x"].attrs["MATLAB_empty"] = 1
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with pytest.raises(ValueError, match="x is empty"):
        read(path)


def test_a_folder_or_a_pattern_of_frames(tmp_path):
    for number, frame in zip(range(8, 13), FRAMES, strict=True):
        tifffile.imwrite(tmp_path / f"scan_{number}.tif", frame)
    (tmp_path / "scan.log").write_text("5 frames")
    np.testing.assert_array_equal(read(tmp_path), FRAMES)
    np.testing.assert_array_equal(read(tmp_path / "scan_1*.tif"), FRAMES[2:])
    (tmp_path / "scan_10.tif").unlink()
    with pytest.raises(ValueError, match=r"absent between scan_9\.tif and scan_11\.tif"):
        read(tmp_path)
    tifffile.imwrite(tmp_path / "scan_10.tif", IMAGE.T)
    with pytest.raises(ValueError, match=r"scan_10\.tif has shape"):
        read(tmp_path)
    with pytest.raises(ValueError, match="matches no file"):
        read(tmp_path / "*.edf")


def test_python_treats_saturation_and_a_detector_mask_as_the_command_line_does():
    counts = FRAMES.copy()
    counts[2, 3, 4] = 65535
    with pytest.warns(UserWarning, match="1 entries are saturated at 65535"):
        problem = jp.problem(intensity=counts, missing=BAD & (counts[2] < 65535), real=False)
    np.testing.assert_array_equal(problem.missing, BAD & (counts[2] < 65535) | (counts == 65535))


@pytest.mark.parametrize("prefix", ["counts_", ""])
@pytest.mark.parametrize("offset", [-5.0, -np.arange(7.0)], ids=["one offset", "one a column"])
def test_nexus_scales_its_signal_by_the_fields_beside_it(tmp_path, prefix, offset):
    with h5py.File(path := tmp_path / "scan.nxs", "w") as file:
        group = file.create_group("entry/data")
        group.attrs.update(NX_class="NXdata", signal="counts")
        group["counts"] = group["monitor"] = IMAGE
        group[f"{prefix}offset"], group[f"{prefix}scaling_factor"] = offset, 0.5
    np.testing.assert_array_equal(read(path), (IMAGE + offset) * 0.5)
    np.testing.assert_array_equal(read(path, dataset="entry/data/monitor"), IMAGE)
