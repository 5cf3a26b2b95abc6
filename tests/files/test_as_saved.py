"""Frames, pictures and positions as people save them."""

import numpy as np
import pytest
import tifffile
from PIL import Image

import jaxphase as jp
from jaxphase.files._read import array_from
from jaxphase.files._request import Request
from jaxphase.ptycho._files.tables import read_positions

SPOTS = np.kron(np.random.default_rng(0).random((3, 4)) < 0.5, np.full((8, 8), 255)).astype("u1")
PLACES = 1.5 + 3.25 * np.indices((4, 4)).reshape(2, -1).T
ROWS = "\n".join(f"{row}\t{column}" for row, column in PLACES)


def folder_of(folder, names):
    for number, name in enumerate(names):
        np.save(folder / f"{name}.npy", np.full((2, 2), number))
    return folder


@pytest.mark.parametrize("name", ["s7.{}", "кадр-{}", "mesuré-{}", "a(b)-{}", "C1--{:05}", "{}"])
def test_frames_stack_by_their_counter(tmp_path, name):
    folder = folder_of(tmp_path, [name.format(number) for number in range(1, 13)])
    assert jp.files.read(folder)[:, 0, 0].tolist() == list(range(12))


def test_a_dark_frame_is_left_out_and_a_list_is_taken_as_it_is(tmp_path):
    folder_of(tmp_path, ["f1", "f2", "f3", "dark"])
    with pytest.warns(UserWarning, match="dark.npy.* left out"):
        assert jp.files.read(tmp_path)[:, 0, 0].tolist() == [0, 1, 2]
    assert jp.files.read([tmp_path / "dark.npy", tmp_path / "f1.npy"])[:, 0, 0].tolist() == [3, 0]


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ("f1 f2 f3 f5 f6 f7", "absent between f3"),
        ("f1 f2 f3 d1 d2", "d1.npy, d2"),
        ("f f_1 f_2", "f.npy"),
    ],
)
def test_a_doubtful_series_is_refused(tmp_path, names, cause):
    with pytest.raises(ValueError, match=cause):
        jp.files.read(folder_of(tmp_path, names.split()))


def test_pictures_are_read_as_they_are_shown(tmp_path):
    Image.fromarray(np.dstack([*[SPOTS * 0 + 255] * 3, SPOTS])).save(tmp_path / "clear.png")
    tifffile.imwrite(tmp_path / "white.tif", 255 - SPOTS, photometric="miniswhite")
    tifffile.imwrite(tmp_path / "turned.tif", np.rot90(SPOTS), extratags=[(274, "H", 1, 6)])
    line = {"cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite(
        tmp_path / "signed.tif", SPOTS.astype("u2") + 32768, imagej=True, metadata=line
    )
    for path in tmp_path.iterdir():
        assert np.array_equal(jp.files.read(path), SPOTS), path.name


@pytest.mark.parametrize("name", ["green.png", "green.jpg"])
def test_a_target_may_be_in_colour_but_counts_may_not(tmp_path, name):
    Image.fromarray(np.dstack([0 * SPOTS, SPOTS, 0 * SPOTS])).save(
        tmp_path / name, quality=95, subsampling=0
    )
    target = array_from(Request(tmp_path / name, takes_any_picture=True))
    assert np.array_equal(target > 0, SPOTS > 0)
    with pytest.raises(ValueError, match="counts"):
        jp.files.read(tmp_path / name)


@pytest.mark.parametrize(
    ("contents", "unit"),
    [
        (f"y\tx\n{ROWS}".encode("utf-16"), 1),
        (f"Größe der Probe\n\ny [µm]\tx [µm]\n{ROWS}".encode("cp1252"), 1e-6),
        (ROWS.replace(".", ",").replace("\t", " ").encode(), 1),
    ],
)
def test_positions_are_text_like_any_other(tmp_path, contents, unit):
    (table := tmp_path / "positions.txt").write_bytes(contents)
    assert np.allclose(read_positions(table) / unit, PLACES)
    table.write_text("1,000\t10,000\n4,000\t7,000\n" * 4)
    with pytest.raises(ValueError, match="decimals or thousands"):
        read_positions(table)


def test_an_image_past_the_limit_is_refused_by_its_header(tmp_path):
    Image.fromarray(SPOTS).save(tmp_path / "a.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "a.png").read_bytes()[:40])
    with pytest.raises(ValueError, match="24 by 32 pixels, over the limit"):
        array_from(Request(tmp_path / "cut.png", max_pixels=700))
