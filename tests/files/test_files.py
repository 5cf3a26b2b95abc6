import sys

import fabio
import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

import jaxphase as jp
from jaxphase.files import read

IMAGE = np.random.default_rng(0).integers(0, 60000, (6, 7)).astype(np.uint16)
VALUES = [12.5, 3.0625, 0.75, 1200.125, 7.0, 3.5]
TEXT = [str(value) for value in VALUES]
COMMAS = [text.replace(".", ",") for text in TEXT]


def write_mat73(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["data"] = np.atleast_2d(values).T
        file["label"] = np.array([[104], [105]], np.uint16)
        file["label"].attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file["scan/counts"], file["scan/energy"], file["title"] = values, 8.0, "a scan"


def write_numpy(save):
    def write(path, values):
        with open(path, "wb") as file:
            save(file, values)

    return write


WRITERS = {
    "a.npy": write_numpy(
        lambda file, values: np.save(file, np.asfortranarray(values[None]).astype(">u2"))
    ),
    "a.NPZ": write_numpy(np.savez_compressed),
    "v5.mat": lambda path, values: scipy.io.savemat(path, {"data": values, "note": "hi", "n": 3}),
    "v73.MAT": write_mat73,
    "a.h5": write_hdf5,
    "a.TIF": tifffile.imwrite,
    "a.edf": lambda path, values: fabio.edfimage.EdfImage(values).write(str(path)),
    "a.txt": np.savetxt,
    "misnamed.csv": write_hdf5,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_reads_alike_and_refuses_damage(tmp_path, name):
    WRITERS[name](path := tmp_path / name, IMAGE)
    np.testing.assert_array_equal(read(path), IMAGE)
    with pytest.raises(ValueError, match="max_bytes=N"):
        read(path, max_bytes=50)
    path.write_bytes(path.read_bytes()[: -60 if name in ("a.edf", "a.txt") else 150])
    with pytest.raises(ValueError, match=name):
        read(path)


@pytest.mark.parametrize("name", ["v5.mat", "v73.MAT"])
def test_matlab_vectors_are_one_dimensional(tmp_path, name):
    WRITERS[name](tmp_path / name, np.array(VALUES)[:, None])
    assert read(tmp_path / name).tolist() == VALUES


def rows(*columns, mark=","):
    return "\n".join(mark.join(map(str, row)) for row in zip(*columns, strict=True))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "\n".join(TEXT),
        " ".join(TEXT),
        ", ".join(TEXT) + ",\n",
        "\n".join(COMMAS),
        ";".join(COMMAS),
        f"[{' '.join(TEXT[:4])} {' '.join(TEXT[4:])}]",
        "\r\n\r\n".join(["Größe", *TEXT]),
        "Scan 12, 5 March\n\nindex,amplitude\n" + rows(range(6), TEXT) + "\n,\n",
        "sep=;\nf;Betrag\n"
        + rows([f"{f:.3f}".replace(".", ",") for f in np.fft.fftfreq(6)], COMMAS, mark=";"),
        "# bin value\n" + rows(range(1, 7), COMMAS, mark="  "),
        ",0\n" + rows(range(6), TEXT),
        rows(TEXT, range(6), np.arange(6) / 6, mark="\t"),
        "0,1,2,3,4,5\n" + ",".join(TEXT),
        "name,value\n" + rows("abcdef", TEXT),
        rows(range(6), [f'"{value:,}"' for value in VALUES]),
        "\n".join(f"{value:.7E}".replace("E", "D") for value in VALUES),
    ],
)
def test_text_as_people_save_it(tmp_path, text, encoding):
    (path := tmp_path / "DATA.CSV").write_bytes(text.encode(encoding))
    assert read(path).tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n" + rows(TEXT, TEXT[::-1]), r"1 \(a\), 2 \(b\) with column=.*image=True"),
        ("12,5\n3,25\n17,5\n4,5", "one number or two.*decimal=comma"),
        ("0;1,234\n1;12,500\n2;7", "decimals or thousands"),
        ("1.5\n2.5\noops\n3.5", "line 3 has 'oops'"),
        ("1.5x\n2.5\n3.5\n4.0", "line 1 has '1.5x'"),
        ("0,1.5\n1,\n2,3.5\n3,1.0", "line 2 lacks a value"),
        ("0,\n1,2.5\n2,3.5\n3,1.0", "line 1 lacks a value"),
        ("1 2 3\n4 5\n6 7 8", "line 2 has 2 numbers"),
        ("0,1.5\n1,2.5\n2,0.5\nTotal,4.5", "line 4 has 'Total'"),
        ("1.5\n#DIV/0!\n3.5\n4.0", "line 2 has '#DIV/0!'"),
        ("i,c\n0,about 3\n1,2.5\n2,3.5\n3,1.0", "line 2 has 'about 3'"),
        ("i,c\n" + rows(range(9), [""] * 9), "only evenly spaced"),
        ("", "is empty"),
        ("\x01\0\x02abcdefghijk", "not a format"),
    ],
)
def test_ambiguous_or_broken_text_is_refused(tmp_path, text, message):
    (path := tmp_path / "data.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        read(path)


def test_options_settle_ambiguity(tmp_path):
    (path := tmp_path / "data.csv").write_text("a,b\n" + rows(TEXT, TEXT[::-1]))
    assert (
        read(path, column="B").tolist() == VALUES[::-1] and read(path, column=1).tolist() == VALUES
    )
    assert read(path, image=True).shape == (6, 2)
    path.write_text("12,5\n3,25\n17,5")
    assert read(path, decimal="comma").tolist() == [12.5, 3.25, 17.5]
    np.savez(path := tmp_path / "two.npz", dark=0 * IMAGE, frame=IMAGE)
    with pytest.raises(ValueError, match=r"dark \(6, 7\), frame \(6, 7\).*dataset=NAME"):
        read(path)
    np.testing.assert_array_equal(read(path, dataset="frame"), IMAGE)


def test_pickles_and_huge_declarations_are_not_read(tmp_path):
    np.save(path := tmp_path / "a.npy", np.array([{}, {}]))
    with pytest.raises(ValueError, match="pickled"):
        read(path)
    with open(path, "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (10**6, 10**6), "f8", chunks=(8, 8))
    for name in ("a.npy", "a.h5"):
        with pytest.raises(ValueError, match="declares 8,000,000,000,000 bytes"):
            read(tmp_path / name)


def test_cxi_keeps_its_mask(tmp_path):
    missing = IMAGE < 9000
    jp.files.write_cxi(
        path := tmp_path / "a.cxi", jp.problem(intensity=IMAGE, missing=missing, real=False)
    )
    with h5py.File(path, "r+") as file:
        file["entry_1/instrument_1/detector_1/mask"][...] |= 0x1000  # "Has signal" is no fault.
    values = read(path)
    np.testing.assert_array_equal(values.mask, missing)
    np.testing.assert_allclose(values.compressed(), IMAGE[~missing], rtol=1e-6)


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    write_hdf5(tmp_path / "a.h5", IMAGE)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="pip install h5py"):
        read(tmp_path / "a.h5")


@pytest.mark.parametrize("shape", [(8,), (7,), (5, 6), (4, 3, 5)])
def test_one_sided_spectra(shape):
    x = np.random.default_rng(0).normal(size=shape)
    whole = jp.files.from_one_sided(abs(np.fft.rfftn(x)), shape[-1])
    np.testing.assert_allclose(whole, abs(np.fft.fftn(x)))


def test_the_measured_edf_equals_its_npz(data_folder):
    folder = data_folder / "esrf_logo"
    support = jp.files.read_mask(folder / "mask_logo5mu_20sec.edf")
    np.testing.assert_array_equal(support, read(folder / "logo.npz", dataset="support"))
    assert read(folder / "logo5mu_20sec.edf").shape == (512, 512)
