"""What a file's own header, mask or name says of its numbers."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from jaxphase import imaging
from jaxphase.files import read
from tests.files.test_detector_files import hdf5

BYTES = np.random.default_rng(0).integers(0, 250, (3, 5, 8)).astype(np.uint8)
IMAGE = BYTES[0]


@pytest.mark.parametrize(
    "names",
    [
        ["th_7.9", "th_7.95", "th_8.0", "th_8.05"],
        ["th_-1.5", "th_-0.75", "th_0.0", "th_0.75"],
        ["th-2", "th-1", "th0", "th+1"],
        ["scan-8", "scan-9", "scan-10", "scan-11"],
    ],
)
def test_frames_follow_the_numbers_in_their_names(tmp_path, names):
    for place, name in enumerate(names):
        tifffile.imwrite(tmp_path / f"{name}.tif", np.full((2, 2), place, np.uint16))
    assert read(tmp_path)[:, 0, 0].tolist() == [0, 1, 2, 3]


def fits(path, values, **more):
    cards = {"SIMPLE": "T", "BITPIX": 8 * values.itemsize, "NAXIS": 2, "NAXIS1": 8, "NAXIS2": 5}
    header = "".join(f"{k:8}= {v:>20}".ljust(80) for k, v in (cards | more).items()) + "END"
    path.write_bytes(header.ljust(2880).encode() + values.tobytes().ljust(2880, b"\0"))


def imod(path):
    header = bytearray(1024)
    struct.pack_into("<4i", header, 0, 8, 5, 1, 0)
    struct.pack_into("<2i", header, 152, 1146047817, 0)
    header[208:212] = b"MAP "
    path.write_bytes(header + IMAGE.tobytes())


def after_a_user_block(path):
    with h5py.File(path, "w", userblock_size=1024) as file:
        file["counts"] = IMAGE


WRITERS = {
    "plain.fits": lambda path: fits(path, IMAGE),
    "unsigned.fits": lambda path: fits(path, (IMAGE - np.int32(2**15)).astype(">i2"), BZERO=32768),
    "scaled.fits": lambda path: fits(path, (4 * IMAGE.astype(int)).astype(">i2"), BSCALE=0.25),
    "camera.bmp": lambda path: Image.fromarray(IMAGE).save(path),
    "text.mat": lambda path: np.savetxt(path, IMAGE, "%16.7e"),
    "struct.mat": lambda path: scipy.io.savemat(path, {"scan": {"counts": IMAGE}}),
    "imod.mrc": imod,
    "block.data": after_a_user_block,
    "packed.nc": lambda path: hdf5(
        path, {"v": 2 * IMAGE.astype("i2") - 60}, v={"scale_factor": 0.5, "add_offset": 30}
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_numbers_come_back(tmp_path, name):
    WRITERS[name](tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name), IMAGE)


def test_a_struct_beside_a_vector_is_a_choice(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"scan": {"counts": IMAGE}, "q": np.arange(8.0)})
    with pytest.raises(ValueError, match="scan/counts"):
        read(path)
    np.testing.assert_array_equal(read(path, dataset="scan/counts"), IMAGE)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_three_frames_are_not_a_colour(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", BYTES.astype(np.uint16))
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), BYTES)


def test_a_vector_with_quoted_row_names(tmp_path):
    rows = (f'"{i}" {value}.5\n' for i, value in enumerate(IMAGE[0], 1))
    (tmp_path / "a.txt").write_text('"x"\n' + "".join(rows))
    np.testing.assert_array_equal(read(tmp_path / "a.txt"), IMAGE[0] + 0.5)


def test_a_mask_over_most_of_the_data_is_asked_about(tmp_path):
    contents = {"entry_1/data_1/data": IMAGE, "entry_1/data_1/mask": np.uint8(IMAGE > 30)}
    path = hdf5(tmp_path / "a.cxi", contents)
    with pytest.raises(ValueError, match="nonzero may mean valid"):
        read(path)
    np.testing.assert_array_equal(read(path, mask_means="valid").mask, IMAGE <= 30)
    np.testing.assert_array_equal(read(path, mask_means="missing").mask, IMAGE > 30)


def test_a_detectors_limit_and_all_its_masks_apply(tmp_path):
    first, second = np.eye(5, 8, dtype=np.uint32), np.eye(5, 8, 2, np.uint32)
    fields = {"data": IMAGE, "saturation_value": 220, "pixel_mask": first, "pixel_mask_2": second}
    path = hdf5(
        tmp_path / "a.nxs", {f"entry/instrument/detector/{k}": v for k, v in fields.items()}
    )
    found = read(path, dataset="entry/instrument/detector/data")
    np.testing.assert_array_equal(found.mask, (IMAGE > 220) | (first + second > 0))


def test_fields_of_the_whole_detector_and_their_dead_pixels():
    flat, dark = np.full((9, 12), 900.0), np.arange(108.0).reshape(9, 12)
    flat[3, 4] = 2
    with pytest.raises(ValueError, match="corner="):
        imaging.correct(IMAGE, flat=flat)
    corrected = imaging.correct(IMAGE + dark[2:7, 1:9], dark, flat, corner=(2, 1))
    assert np.argwhere(corrected.mask).tolist() == [[1, 3]]
    np.testing.assert_allclose(corrected.compressed(), IMAGE[~corrected.mask])
