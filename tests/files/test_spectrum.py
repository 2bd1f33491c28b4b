"""Jacobians and lists of eigenvalues."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cpanalysis.files import load_spectrum

EIGENVALUES = [0.5 + 0.25j, 0.5 - 0.25j, -0.125]


@pytest.mark.parametrize(
    "text",
    [
        "0.5+0.25j\n0.5-0.25j\n-0.125\n",
        "0.5+0.25i, 0.5-0.25i, -1.25e-1",
        "ans =\n\n   0.5000 + 0.2500i\n   0.5000 - 0.2500i\n  -0.1250 + 0.0000i\n",
        "0.5 + 0.25im  0.5 - 0.25im  -0.125\n",
        " (0.5+0.25j)\n (0.5-0.25j)\n (-0.125+0j)\n",
        "[ 0.5  +0.25j  0.5  -0.25j -0.125+0.j  ]",
        "[1]  0.500+0.25i  0.500-0.25i -0.125+0.00i",
        "0.5 0.25\n0.5 -0.25\n-0.125 0\n",
        "real,imag\r\n0.5,0.25\r\n0.5,-0.25\r\n-0.125,0\r\n",
        "0,5;0,25\n0,5;-0,25\n-0,125;0\n",
    ],
)
def test_spellings_of_a_list(write, text):
    assert_array_equal(load_spectrum(write("s.txt", text)), EIGENVALUES)


def test_two_by_two_needs_a_word(write):
    numbers = "0.5 0.25\n0.5 -0.25\n"
    with pytest.raises(ValueError, match=r"'jacobian' or .*'re im'"):
        load_spectrum(write("s.txt", numbers))
    assert_array_equal(load_spectrum(write("s.txt", "re im\n" + numbers)), EIGENVALUES[:2])
    assert_array_equal(load_spectrum(write("s.txt", "# Jacobian\n" + numbers)), [[0.5, 0.25], [0.5, -0.25]])


@pytest.mark.parametrize(
    "text", ["1,0,0\n0,2,0\n3,0,4\n", "[1 0 0; 0 2 0; 3 0 4]", "[[1, 0, 0], [0, 2, 0], [3, 0, 4]]"]
)
def test_spellings_of_a_matrix(write, text):
    assert_array_equal(load_spectrum(write("s.csv", text)), [[1, 0, 0], [0, 2, 0], [3, 0, 4]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5\n0,25\n0,1\n", "decimal comma"),
        ("1 0.9\n2 0.5\n3 0.1\n", "column looks like numbering"),
        ("0,1\n0.9,0.1\n0.9,-0.1\n", "row looks like numbering"),
        (",0\n0,0.9\n1,0.5\n", "line 2 has 2 numbers|empty cell"),
        ("modulus angle\n0.9 1\n0.8 2\n0.7 3\n", "real and imaginary"),
        ("0.9 0.5 -0.2i\n", "ambiguous"),
        ("0.9 0.1; 0.5 0.2\n", "mixes separators"),
        ("1.0e-03 *\n0.9 0.1\n", r"line 1: the text '\*'"),
        ("0.9\nhalf\n", "line 2: the text 'half'"),
        ("0.9\nnan\n", r"index \(1,\) is NaN"),
        ("1 2 3\n4 5 6\n", "not a 2 x 3 array"),
        ("words only\n", "no line of numbers"),
    ],
)
def test_refusals(write, text, message):
    with pytest.raises(ValueError, match=message):
        load_spectrum(write("s.txt", text))


@given(
    st.lists(st.complex_numbers(allow_nan=False, allow_infinity=False), min_size=1, max_size=6),
    st.sampled_from(["\n", ", "]),
)
def test_round_trip(write, values, separator):
    for spell in (repr, lambda z: f"{z.real!r} {'-' if z.imag < 0 else '+'} {abs(z.imag)!r}i"):
        assert load_spectrum(write("s.txt", separator.join(map(spell, values)))).tolist() == values


def test_binary_files(tmp_path):
    jacobian = np.array([[0.5, 1], [0, 0.25]])
    np.save(tmp_path / "s.npy", jacobian)
    assert_array_equal(load_spectrum(tmp_path / "s.npy"), jacobian)
    scipy.io.savemat(tmp_path / "s.mat", {"J": scipy.sparse.csc_array(jacobian), "ev": EIGENVALUES, "n": 2})
    with pytest.raises(ValueError, match=r"J \(2 x 2\), ev \(1 x 3\) with .*--variable"):
        load_spectrum(tmp_path / "s.mat")
    assert_array_equal(load_spectrum(tmp_path / "s.mat", variable="J"), jacobian)
    assert_array_equal(load_spectrum(tmp_path / "s.mat", variable="ev"), np.array(EIGENVALUES), strict=True)
