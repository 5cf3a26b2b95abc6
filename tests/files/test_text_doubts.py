"""Lines that may or may not be data: none is dropped or kept without a word."""

import tracemalloc

import numpy as np
import pytest

from jaxphase.files import read

RNG = np.random.default_rng(3)
C = abs(np.fft.fft(RNG.normal(size=24))).round(4)
LINES = [f"{value:.4f}" for value in C]
IMAGE = abs(np.fft.fft2(RNG.normal(size=(6, 6)))).round(3)
ROWS = [",".join(f"{value:.3f}" for value in row) for row in IMAGE]
NUMBERED = [f"{i},{line}" for i, line in enumerate(LINES)]


@pytest.fixture
def reading(tmp_path):
    def of(lines, end="\n", **options):
        (path := tmp_path / "data.csv").write_text("\n".join(lines) + end)
        return read(path, **options)

    return of


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["", "", *LINES, "", ""], C),
        ([part for line in LINES for part in (line, "")], C),
        (["! analyser", "BEGIN", *NUMBERED, "END", "Points,many"], C),
        (["f,value", "DC," + LINES[0], *NUMBERED[1:]], C),
        ([f"({3 - i}),{line}" if i < 3 else f"{i - 3},{line}" for i, line in enumerate(LINES)], C),
        ([f"2025-03-01 09:00:{i:02},{line}" for i, line in enumerate(LINES)], C),
        (["Points,24,," + NUMBERED[0], *(",,," + line for line in NUMBERED[1:])], C),
        ([NUMBERED[0] + ",,Gain,5", *NUMBERED[1:]], C),
        ([*NUMBERED[:9], "", *NUMBERED[9:]], C),
        ([line + "\0\0\0" for line in LINES] + ["\0" * 900], C),
        (["6,6", *ROWS], IMAGE),
        (["# u,v,w,x,y,z", *ROWS], IMAGE),
        (["# first", *ROWS, "# second", *ROWS[::-1]], [IMAGE, IMAGE[::-1]]),
    ],
)
def test_what_is_plain_needs_no_word(reading, lines, expected):
    np.testing.assert_array_equal(reading(lines), expected)


@pytest.mark.parametrize(
    ("lines", "expected", "message"),
    [
        (["0", *LINES], C, "line 1, '0', is taken for a header"),
        (["24", *LINES], C, "line 1, '24', is taken for a header"),
        (["0,1,2,3,4,5", *ROWS], IMAGE, "taken for a header"),
        (["0,1", *NUMBERED], C, "taken for a header"),
        ([*LINES[:7], "", *LINES[7:]], C, "line 8 is empty"),
        (["0", *LINES[:6]], np.r_[0, C[:6]], "'0', is read as data"),
        # Without its first value, this would be a symmetric spectrum that is centred.
        (["0", *LINES[1:]], np.r_[0, C[1:]], "'0', is read as data"),
        (["about 1400", *LINES[:9]], C[:9], "line 1, 'about 1400', is left out"),
        ([*LINES[:9], "lost"], C[:9], "line 10, 'lost', is left out"),
        (["Gain,3.5", *NUMBERED], C, "line 1, 'Gain,3.5', is left out"),
        ([*ROWS, "", *ROWS], [IMAGE, IMAGE], "read as a stack"),
    ],
)
def test_what_is_in_doubt_is_read_with_a_warning(reading, lines, expected, message):
    with pytest.warns(UserWarning, match=message):
        np.testing.assert_array_equal(reading(lines), expected)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        *((["c", *LINES[:7], gap, *LINES[8:]], "line 9 lacks") for gap in ("", '""', "######")),
        ([*ROWS[:2], ",,,,,", *ROWS[3:]], "line 3 lacks"),
        (["c", "<" + LINES[0], *LINES[1:]], "line 2 has '<"),
        (["c", "OVLD", *LINES[1:]], "line 2 has 'OVLD'"),
        (["c", '""', *LINES[1:]], "line 2 has"),
        ([*NUMBERED[:5], "5,#####", *NUMBERED[6:]], "line 6 has '#####'"),
        ([*LINES[:-1], LINES[-1] + "*"], "line 24 has"),
    ],
)
def test_a_lost_value_is_refused(reading, lines, message):
    with pytest.raises(ValueError, match=message):
        reading(lines)


def test_a_decimal_comma_is_seen_among_many_integers(reading):
    lines = [f"{i};{i * i % 7}" for i in range(3000)]
    lines[2001] = "2001;0,25"
    assert reading(lines)[2001] == 0.25


@pytest.mark.slow
@pytest.mark.parametrize("mark", ["\n", ","])
def test_text_takes_under_ten_times_its_size(tmp_path, mark):
    digits = RNG.integers(1, 10, 150_000)
    (path := tmp_path / "data.txt").write_text(mark.join(map(str, digits)))
    tracemalloc.start()
    try:
        values, peak = read(path), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(values, digits)
    assert peak < 10 * path.stat().st_size
    with pytest.raises(ValueError, match="over the limit"):
        read(path, max_bytes=2 * path.stat().st_size)
