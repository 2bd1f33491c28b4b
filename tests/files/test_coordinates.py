"""Tensor Toolbox and FROSTT text."""

import bz2
import gzip
import lzma

import numpy as np
import pytest
import pyttb
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal

from cpanalysis.files import load

tensors = arrays(float, array_shapes(min_dims=2, max_dims=4, max_side=3), elements=st.floats(allow_infinity=False))
packings = st.sampled_from([bytes, gzip.compress, bz2.compress, lzma.compress])
encodings = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])


def entries(array, base):
    return [[*(i + base for i in index), float(value)] for index, value in np.ndenumerate(array)]


def lines_of(kind, array, base=1):
    if kind == "frostt":
        return entries(array, base)
    body = [[v] for v in array.ravel("F").tolist()] if kind == "tensor" else [[array.size], *entries(array, base)]
    return [[kind], [array.ndim], array.shape, *body]


def text_of(lines, space=" ", end="\n"):
    return "".join(space.join(map(str, line)) + end for line in lines)


@pytest.mark.parametrize("kind", ["tensor", "sptensor", "frostt"])
@given(
    tensors,
    st.integers(0, 1),
    st.sampled_from([" ", "\t", "  "]),
    st.sampled_from(["\n", "\r\n", " \r\r"]),
    encodings,
    packings,
)
def test_round_trip(write, kind, array, base, space, end, encoding, pack):
    text = "# by Zoë" + end + text_of(lines_of(kind, array, base), space, end).upper()
    tensor = load(write("t.TNS", pack(text.encode(encoding))))
    assert_array_equal(tensor, array, strict=True)
    assert (tensor.source.format, tensor.source.missing) == (kind, np.isnan(array).sum())


@pytest.mark.parametrize("kind", ["tensor", "sptensor"])
@given(tensors, st.data())
def test_a_lost_or_added_word_is_refused(write, kind, array, data):
    words = text_of(lines_of(kind, array)).split()
    position = data.draw(st.integers(array.ndim + 3, len(words)))
    for damaged in (words[: position - 1], [*words[:position], "1", *words[position:]]):
        with pytest.raises(ValueError, match=r"cut off|more numbers"):
            load(write("t.tns", " ".join(damaged)))


@given(tensors, st.data(), st.sampled_from(["x", "1_0", "-", "1..2", "(3)", "1e"]))
def test_a_garbled_word_is_refused_by_line(write, array, data, word):
    lines = entries(array, 1)
    row = data.draw(st.integers(0, len(lines) - 1))
    lines[row][data.draw(st.integers(0, array.ndim))] = word
    with pytest.raises(ValueError, match=f"line {row + 1}:"):
        load(write("t.tns", text_of(lines)))


def test_files_written_by_pyttb(tmp_path, cube):
    for tensor in (pyttb.tensor(cube), pyttb.tensor(cube * (cube > 1)).to_sptensor()):
        pyttb.export_data(tensor, str(tmp_path / "t.tns"))
        assert_array_equal(load(tmp_path / "t.tns"), tensor.full().data)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1 1 1,5\n2 2 -0,25\n", {}, [[1.5, 0], [0, -0.25]]),
        ("1 1 1.5D+01\n1 2 NA\n", {}, [[15, np.nan]]),
        ("1.0e0 2.0e0 1+2j\n", {}, [[0, 1 + 2j]]),
        ("1 1 7\n", {"shape": "2x1"}, [[7], [0]]),
        ("0 1 7\n", {"index_base": 0}, [[0, 7]]),
        ("sptensor indices-start-at-zero\n2\n2 2\n1\n1 1 7\n", {}, [[0, 0], [0, 7]]),
        ("sptensor\n2\n2 2\n1\n1 1 7\n", {"index_base": 1}, [[7, 0], [0, 0]]),
    ],
)
def test_spellings_and_options(write, text, options, expected):
    assert_array_equal(load(write("t.tns", text), **options), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 1 1 5\n2 0 1 6\n", "line 2 has an index 0.*--index-base"),
        ("1 1 1 5\n-1 1 1 6\n", "line 2: indices must be whole and not negative"),
        ("1 1.5 1 5\n", "line 1: indices must be whole"),
        ("1 1 1 5\n# again\n1 1 1 6\n", "duplicate entry: line 1 and line 3"),
        ("1 1 1 5\n1 2 1 6\n2 1\n", "line 3 has 2 numbers"),
        ("1 1 1 5\n1 2 1 inf\n", r"index \(0, 1, 0\) is infinite"),
        ("1 1 1 1,234\n", "--decimal"),
        ("# nothing\n", "nothing but comments"),
        ("sptensor\n2\n2 2\n1\n1 1 7\n", "--index-base 1.*--index-base 0"),
        ("sptensor\n2\n2 2\n2\n0 1 7\n2 2 8\n", "line 5 has an index 0"),
        ("sptensor\n2\n2 2\n2\n2 1 7\n3 2 8\n", "line 6: the index of mode 0 is outside"),
        ("tensor\n3\n99999 99999 99999\n1\n", "cut off"),
        ("tensor\n999\n", "999 modes"),
    ],
)
def test_refusals(write, text, message):
    with pytest.raises(ValueError, match=message):
        load(write("t.tns", text))


def test_numbers_that_may_be_labels_or_a_matrix(write):
    labelled = [[s, em, ex, s + em / ex] for s in (1, 2, 3) for em in (300, 310) for ex in (250, 260)]
    minutes = [[s, t, k, 0.5] for s in (1, 2) for t in (1, 15, 60) for k in (1, 2)]
    counts, ratings = np.random.default_rng(0).poisson(20, (12, 5)), np.random.default_rng(0).integers(1, 6, (12, 5))
    for rows, format, shape in [
        (labelled, "table", (3, 2, 2)),
        (labelled, "frostt", (3, 310, 260)),
        (minutes, "table", (2, 3, 2)),
        (counts, "matrix", (12, 5)),
        (ratings, "matrix", (12, 5)),
    ]:
        with pytest.raises(ValueError, match=f"ambiguous.*--format {format}"):
            load(write("t.txt", text_of(rows)))
        assert load(write("t.txt", text_of(rows)), format=format).shape == shape


def test_frostt_under_another_extension(write):
    rng = np.random.default_rng(0)
    array = rng.poisson(3, (9, 8, 7)) * (rng.random((9, 8, 7)) < 0.2)
    assert_array_equal(load(write("t.txt", text_of(row for row in entries(array, 1) if row[-1]))), array)


def test_a_possible_cut_is_noted_and_a_cut_archive_refused(write):
    assert "cut off" in load(write("t.tns", "1 1 1 5.2")).source.describe()
    with pytest.raises(ValueError, match="cut off"):
        load(write("t.tns.gz", gzip.compress(b"1 1 1 5.25\n")[:-6]))


def test_lines_are_counted_across_blocks(write):
    with pytest.raises(ValueError, match="line 150001: the text 'x'"):
        load(write("t.tns", "1 1 1 5\n" * 150_000 + "1 1 x 5\n"))
