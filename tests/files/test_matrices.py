"""Matrices as instruments export them, wide tables, and unfolded tensors."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cpanalysis.files import load

EM, EX = (300.0, 302.5, 305.0, 307.5), (270.0, 265.0, 260.0, 255.0, 250.0)
MATRIX = np.random.default_rng(0).random((4, 5)).round(4)
NAMES = [f"{ex:g}" for ex in EX]
ROWS = [[f"{em:g}", *map(str, row)] for em, row in zip(EM, MATRIX)]
SETTINGS = [["Instrument", "X 1"], ["Slit", "5", "5"], ["Start", "250.0", "nm"], ["A remark on this run"], []] * 7
FORMS = {
    "empty corner": [["", *NAMES], *ROWS],
    "named corner": [["Sample - Blank", *NAMES], *ROWS],
    "zero corner": [["0", *NAMES], *ROWS],
    "NaN corner": [["NaN", *NAMES], *ROWS],
    "no corner": [NAMES, *ROWS],
    "settings above": [*SETTINGS, ["", *NAMES], *ROWS],
    "settings below": [["", *NAMES], *ROWS, *SETTINGS],
    "units": [["em", *NAMES], ["nm", *["cps"] * 5], ["Normalized by 7.5"], *ROWS],
    "settings for each column": [["Scan", *"12345"], ["Ex", *NAMES], ["Gain", *"11122"], *ROWS],
    "totals": [["", *NAMES], *ROWS, ["Total", *map(str, MATRIX.sum(0))]],
    "row numbers": [["", "em", *NAMES], *([str(n), *row] for n, row in enumerate(ROWS))],
}


def text_of(rows, delimiter=",", pad=False):
    width = max(map(len, rows)) if pad else 0
    text = "".join(delimiter.join([*row, *[""] * (width - len(row))]) + "\n" for row in rows)
    return text.replace(".", ",") if delimiter == ";" else text


@pytest.mark.parametrize("form", FORMS)
def test_the_block_is_found(write, form):
    for style in ((",", False), (",", True), ("\t", False), (";", True), ("  ", False)):
        matrix = load(write("m.dat", text_of(FORMS[form], *style)))
        assert_array_equal(matrix, MATRIX)
        assert matrix.source.labels == (EM, EX)


def test_what_was_skipped_is_said(write):
    assert "skipped line 3 ('Normalized by 7.5')" in load(write("m.csv", text_of(FORMS["units"]))).source.notes
    assert "left out 'Total'" in load(write("m.csv", text_of(FORMS["totals"]))).source.describe()


@given(st.integers(0, 10**6), st.sampled_from(["", "NaN"]), st.integers(0, 35), st.booleans(), st.booleans())
def test_gaps_never_shift_or_drop_a_row(write, seed, mark, settings, pad, named_rows):
    rng = np.random.default_rng(seed)
    matrix = np.where(rng.random((6, 7)) < 0.4, np.nan, rng.random((6, 7)).round(4))
    matrix[range(6), range(6)] = 0.5
    rows = [
        [f"{'r' * named_rows}{300 + 2 * n}", *(mark if v != v else str(v) for v in row)] for n, row in enumerate(matrix)
    ]
    header = ["", *(str(250 + 5 * n) for n in range(7))]
    assert_array_equal(load(write("m.csv", text_of([*SETTINGS[:settings], header, *rows], pad=pad))), matrix)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([["", *NAMES], ROWS[0], [*ROWS[1][:3], "OVER", *ROWS[1][4:]], *ROWS[2:]], "line 3, in '260'.*--missing-value"),
        ([["", *NAMES], *ROWS[:3], ROWS[3][:4]], "line 5 has 4 cells"),
        ([["", *NAMES], *ROWS, ["", *NAMES], *ROWS], "line 2 and line 7.*several samples"),
        ([["", *NAMES[:2], "", *NAMES[3:]], *ROWS], "column 4 has values but no heading"),
        ([["", *NAMES[:3], *NAMES[:2]], *ROWS], "more than one column is headed '270'.*--shape"),
        ([["gene", *NAMES], *(["g" + r[0], *r[1:]] for r in ROWS), ["Total", *"12345"]], "'Total', so it may not"),
        (
            [["s_250", "", "s_255", ""], ["nm", "I", "nm", "I"], *([r[0], r[1], f"1{r[0]}", r[2]] for r in ROWS)],
            "pair of col",
        ),
        ([["nm", "I"], *([row[0], row[k]] for k in (1, 2, 3) for row in ROWS)], "scans stacked.* two columns"),
        ([row[1:] for row in ROWS], "--format matrix.*--shape"),
        ([[*row[1 : n + 3], *[""] * (3 - n)] for n, row in enumerate(ROWS)], "--format matrix"),
    ],
)
def test_refusals(write, rows, message):
    with pytest.raises(ValueError, match=message):
        load(write("m.csv", text_of(rows)))


def test_a_title_with_one_word_fewer_than_the_columns_labels_nothing(write):
    path = write("m.txt", text_of([["counts", "of", "our", "run"], *(row[1:] for row in ROWS)], " "))
    with pytest.raises(ValueError, match=r"no heading.*--no-header"):
        load(path, format="matrix")
    assert_array_equal(load(path, format="matrix", header=False), MATRIX)


def test_an_empty_column_keeps_its_place_without_a_header(write):
    matrix = load(write("m.csv", text_of([[*row[1:3], "", *row[4:]] for row in ROWS])), format="matrix")
    assert_array_equal(matrix, np.where(np.arange(5) == 2, np.nan, MATRIX))


def test_options_settle_which_edges_are_labels(write):
    path = write("m.csv", text_of(FORMS["zero corner"]))
    assert load(path, format="matrix", header=False, row_labels=False).shape == (5, 6)
    assert_array_equal(load(write("m.csv", text_of(ROWS)), format="matrix"), MATRIX)
    assert_array_equal(load(write("m.csv", text_of([row[1:] for row in ROWS])), format="matrix"), MATRIX)


@pytest.fixture
def wide(eems):
    return eems.to_series().unstack().reset_index()


@pytest.mark.parametrize("names", ["{}", "ex{}", "X{}", "{} nm", None])
@pytest.mark.parametrize("index", [False, True])
def test_wide_tables(write, eems, wide, names, index):
    wide.columns = ["sample", "em", *([names.format(ex) for ex in eems.ex.values] if names else "vwxyz")]
    tensor = load(write("w.csv", wide.to_csv(index=index)))
    assert_array_equal(tensor, eems)
    assert tensor.source.mode_names[:2] == ("sample", "em")
    assert list(map(str, tensor.source.labels[2])) == list(wide.columns[2:])


def test_labels_after_the_values(write, eems, wide):
    for order in ([2, 3, 4, 5, 6, 0, 1], [0, 2, 3, 4, 5, 6, 1]):
        assert_array_equal(load(write("w.csv", wide.iloc[:, order].to_csv(index=False))), eems)


def test_a_mistyped_label_is_pointed_out(write, wide):
    wide.loc[0, "sample"] = "a."
    notes = load(write("w.csv", wide.to_csv(index=False))).source.describe()
    assert "'a.' and 'a' are two labels" in notes and "only one row has the label 'a.'" in notes


def test_numeric_columns_of_labels_are_not_taken_for_values(write, eems, wide):
    wide.columns = ["sample", "em", *"vwxyz"]
    wide["sample"] = np.repeat([1, 2, 3], 4)
    for thing in (wide, write("a.csv", wide.to_csv()), write("b.csv", wide.to_csv(index=False))):
        assert_array_equal(load(thing), eems)


def test_scores_that_recur_as_labels_do(write):
    scores = np.random.default_rng(0).integers(0, 6, (8, 10, 3))
    rows = [[str(cell) for cell in (*index, *scores[index])] for index in np.ndindex(8, 10)]
    assert_array_equal(load(write("w.csv", text_of([["judge", "bread", "sweet", "sour", "total"], *rows]))), scores)


def test_a_faulty_long_table_is_not_taken_for_a_matrix(write):
    frame = pd.DataFrame([(*index, n / 7) for n, index in enumerate(np.ndindex(2, 2, 400))], columns=list("ijkv"))
    frame = pd.concat([frame, frame[:1]], ignore_index=True)
    for thing in (frame, write("t.csv", frame.to_csv())):
        with pytest.raises(ValueError, match="duplicate entry"):
            load(thing)


def test_wide_tables_with_gaps_and_other_columns(write, eems, wide):
    tensor = load(write("w.csv", wide[1:].assign(total=1.5, remark="fine").to_csv(index=False)))
    assert np.isnan(tensor[0, 0]).all()
    assert [text.partition(",")[0] for text in tensor.source.warnings] == ["left out 'total'", "left out 'remark'"]
    assert_array_equal(tensor[1:], eems[1:])
    wide.insert(1, "group", wide["sample"].str.upper())
    with pytest.raises(ValueError, match="--mode-columns"):
        load(path := write("w.csv", wide.to_csv(index=False)))
    assert_array_equal(load(path, mode_columns=["sample", "em"]), eems)


def test_two_named_columns_of_values_could_be_a_mode_or_not(write, eems):
    frame = eems.to_dataframe().assign(error=lambda frame: frame.signal / 7)
    with pytest.raises(ValueError, match=r"--value-column.*--format wide"):
        load(path := write("w.csv", frame.to_csv()))
    assert_array_equal(load(path, format="wide")[..., 0], eems)
    assert_array_equal(load(path, value_column="signal", mode_columns="1,2,3"), eems)


@pytest.mark.parametrize("rows", [3, 12])
def test_unfolded_tensors(tmp_path, eems, rows):
    for name, save in (("u.csv", lambda *a: np.savetxt(*a, delimiter=",")), ("u.txt", np.savetxt), ("u.npy", np.save)):
        save(path := tmp_path / name, eems.values.reshape(rows, -1))
        assert_array_equal(tensor := load(path, shape=(3, 4, 5)), eems)
        assert "last mode running fastest" in tensor.source.describe() and "--order F" in tensor.source.describe()
        save(path, eems.values.reshape(rows, -1, order="F"))
        assert_array_equal(load(path, shape="3x4x5", order="F"), eems)
        with pytest.raises(ValueError, match="not an unfolding"):
            load(path, shape="3x4x6")


@pytest.mark.parametrize("footer", [[["End of data"]], [[], ["Instrument", "X 1"], ["Slit", "5", "5"]]])
@pytest.mark.parametrize("pad", [False, True])
@pytest.mark.parametrize("below", [[], [["Operator", "A. N."]]])
def test_summaries_below_a_footer_are_left_out_by_name(write, footer, pad, below):
    summaries = [["Total", *map(str, MATRIX.sum(0))], ["Mean", *map(str, MATRIX.mean(0))]]
    matrix = load(write("m.csv", text_of([["", *NAMES], *ROWS, *footer, *summaries, *below], pad=pad)))
    assert_array_equal(matrix, MATRIX)
    assert "left out 'Total'" in matrix.source.describe() and "left out 'Mean'" in matrix.source.describe()
