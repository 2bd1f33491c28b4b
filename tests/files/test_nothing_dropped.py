"""No number is dropped by a guess, every doubt reaches the user, and the option that a message advises settles it."""

import json
import re
import warnings
import zipfile

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.io import savemat
from scipy.sparse import coo_array
from typer.testing import CliRunner

import cpanalysis as cpa
from cpanalysis.cli import app
from cpanalysis.files import ReadingWarning, load, read
from cpanalysis.interop import as_array, as_tensor

VALUES = np.array([[1.5, 2.1, 3.3], [4.2, 0.5, 6.1], [2.7, 8.4, 1.9], [3.1, 1.2, 7.7]])
CUBE = VALUES.reshape(2, 2, 3)
PLACES = ["a,2020", "a,2021", "b,2020", "b,2021"]
KINDS_OF_LABEL = [
    ["oak", "elm", "ash", "fir", "yew"],
    [250, 260, 270, 280, 290],
    [1, 2, 5, 10, 50],
    ["S1", "S2", "S3", "S4", "S5"],
    ["2021-01-01", "2021-02-01", "2021-03-01", "2021-04-01", "2021-05-01"],
    ["control", "1", "5", "10", "50"],
    ["1", "2", "2b", "3", "3b"],
    ["<1", "1", "2", "3", "4+"],
    ["10", "20", "blank", "R1", "R2"],
]


def table(header, labels=PLACES, after=None, values=VALUES):
    rows = [
        [label, *map(str, row), *([] if after is None else [str(after[n])])]
        for n, (label, row) in enumerate(zip(labels, values))
    ]
    return "\n".join([header, *map(",".join, rows)]) + "\n"


def samples(folder, *texts):
    for name, text in zip("ab", texts):
        (folder / f"{name}.csv").write_text(text)
    return folder


def texts_of(labels):
    return list(map(str, labels))


@settings(max_examples=25)
@given(
    st.integers(0, 3),
    st.lists(st.sampled_from(KINDS_OF_LABEL), min_size=3, max_size=3),
    st.booleans(),
    st.integers(0, 999),
)
def test_a_table_gives_one_tensor_however_it_is_stored(write, layout, kinds, is_indexed, seed):
    rng = np.random.default_rng(seed)
    labels = [kind[: rng.integers(3, 6)] for kind in kinds[layout == 3 :]]
    expected = (10 * rng.random(tuple(map(len, labels)))).round(3)
    if layout == 0:
        frame = pd.DataFrame(
            {"value": expected.ravel()}, pd.MultiIndex.from_product(labels, names=["site", "em", "ex"])
        )
    else:
        index = pd.MultiIndex.from_product(labels[:-1], names=["site", "em"][layout == 3 :])
        frame = pd.DataFrame(expected.reshape(len(index), -1), index, texts_of(labels[-1]))
    frame = frame if is_indexed else frame.reset_index()
    frame.to_excel(workbook := write("t.xlsx", ""), index=is_indexed)
    frame.to_parquet(parquet := write("t.parquet", ""))
    forms = [frame, write("t.csv", frame.to_csv(index=is_indexed)), workbook, parquet]
    for form in forms:
        tensor = load(form) if layout < 3 or form is frame else load([form])[0]  # a matrix is read as a sample
        assert_array_equal(tensor, expected)
        assert list(map(texts_of, tensor.source.labels)) == list(map(texts_of, labels))


@pytest.mark.parametrize("names", [["1", "2", "2b"], [*map(str, range(1, 21)), "R1", "R2", "R3"]])
def test_last_samples_with_other_names_are_kept(write, names):
    expected = np.random.default_rng(0).random((len(names), 2, 3)).round(3)
    rows = [f"{name},{em}" for name in names for em in (300, 310)]
    tensor = load(write("t.csv", table("sample,em,250,260,270", rows, values=expected.reshape(-1, 3))))
    assert_array_equal(tensor, expected)
    assert tensor.source.labels[0] == tuple(names)


@pytest.mark.parametrize("control", [[1.1, 1.9, 3.8], [1.1, 0.7, 0.3], [0, 0, 0], [10, 20, 30], [1.1, np.nan, np.nan]])
def test_a_control_row_is_neither_dropped_nor_the_header(tmp_path, control):
    expected = np.vstack([control, VALUES])
    text = table("dose,0,24,48", ["control", "1", "2", "5", "10"], values=expected).replace("nan", "")
    tensor = load(samples(tmp_path, text, text))
    assert_array_equal(tensor, [expected, expected])
    assert tensor.source.labels[1:] == (("control", "1", "2", "5", "10"), (0, 24, 48))


@pytest.mark.parametrize("first", [[1, 2, 3], [4, 5, 6], [10, 20, 30], [np.nan, 2, 3]])
def test_a_regular_first_row_does_not_replace_a_header_of_names(write, first):
    expected = np.array([first, [4, 5, 6], [7, 8, 9.5], [1, 1, 1]])
    assert_array_equal(
        load(write("t.csv", table("site,year,Cu,Zn,Pb", values=expected).replace("nan", ""))).reshape(4, 3), expected
    )
    assert_array_equal(
        load([write("t.csv", table("site,Cu,Zn,Pb", "pqrs", values=expected[[1, 2, 3, 0]]))])[0], expected[[1, 2, 3, 0]]
    )


def test_a_matrix_that_is_mostly_zeros_does_not_pass_silently_for_a_long_table(write):
    values = np.array([[0, 0, 0, 0.852], [0, 0, 0.292, 0], [0.421, 0, 0.134, 0], [0, 0.34, 0, 0.464], [0.6, 0, 0, 0]])
    paths = [write("t.csv", "V1,V2,V3,V4\n" + "".join(",".join(map("{:g}".format, row)) + "\n" for row in values))]
    assert "format='matrix'" in complaint(paths)
    assert_array_equal(load(paths, format="matrix")[0], values)


def test_a_row_that_may_only_number_the_columns_is_kept_and_named(write):
    tensor = load([write("t.csv", "a,b,c,d\n0,1,2,3\n0.9,0.2,0.4,0.7\n0.1,0.9,0.3,0.5\n0.5,0.3,0.8,0.9\n")])
    assert tensor.shape == (1, 4, 4) and "only numbers the columns" in tensor.source.warnings[0]


@pytest.mark.parametrize("names", ["0,1,2,3,4+", "<1,1,2,3,4", "<1,25,50,75,100+", "blank,250,260,270,280"])
def test_open_classes_are_kept(write, names):
    expected = np.hstack([VALUES, VALUES[::-1, :2]])
    tensor = load(write("t.csv", table(f"country,year,{names}", values=expected)))
    assert_array_equal(tensor, expected.reshape(2, 2, 5))
    assert tensor.source.labels[2] == tuple(names.split(","))


EM = ["300", "310", "320", "330"]
METALS, MATRIX = table("site,year,Cu,Zn,Pb"), table("em,250,260,270", EM)
LONG = "s,t,ch,mean,sd\n" + "".join(
    f"{'ab'[i]},{j},{'xyz'[k]},{CUBE[i, j, k]},{CUBE[i, j, k] / 7}\n" for i, j, k in np.ndindex(2, 2, 3)
)
TOTALS, MONTHS = VALUES.sum(1).round(1), [1, 1, 2, 2]
GAPS = np.where(np.isin(CUBE, (3.3, 0.5)), np.nan, CUBE)
TWO_MARKS = METALS.replace("3.3", "<LOD").replace("0.5", "n.d.")


def beside(column):
    return np.column_stack([VALUES, column]).reshape(2, 2, 4)


# A table, the option to take from its refusal or warning, and the array that this must give.
ADVICE = {
    "a covariate": (table("site,year,Cu,Zn,Pb,month", after=MONTHS), "leave_out", CUBE),
    "no covariate": (table("site,year,Cu,Zn,Pb,Hg", after=MONTHS), "keep", beside(MONTHS)),
    "a covariate after an axis": (table("site,year,250,260,270,age", after=MONTHS), "keep", beside(MONTHS)),
    "a reading after an axis": (table("site,year,250,260,270,temp", after=[20.1, 20.4, 19.8, 21]), "leave_out", CUBE),
    "a total": (table("site,year,Cu,Zn,Pb,Total", after=TOTALS), "keep", beside(TOTALS)),
    "a total by a longer name": (table("site,year,Cu,Zn,Pb,sum_metals", after=TOTALS), "keep", beside(TOTALS)),
    "a column with no heading": (table("site,year,250,260,270,", after=TOTALS), "leave_out", CUBE),
    "a row of settings": (MATRIX + "Gain,1.5,1.5,1.5\n", "leave_out", VALUES),
    "a setting under named rows": (table("gene,250,260,270", "pqrs") + "Slit,5,,\n", "leave_out", VALUES),
    "a row of means": (MATRIX + "Mean,1,2,4\n", "keep", np.vstack([VALUES, [1, 2, 4]])),
    "a last row called total": (table("gene,250,260,270", "pqrs") + "Total,1,2,4\n", "leave_out", VALUES),
    "a total with no second label": (METALS + "Total,,1,2,4\n", "leave_out", CUBE),
    "a row like a header": (
        "dose,Cu,Zn,Pb\n" + table("control,100,200,300", EM),
        "keep",
        np.vstack([[100, 200, 300], VALUES]),
    ),
    "values like a header": (table("control,1.1,2.5,0.3", EM), "header", np.vstack([[1.1, 2.5, 0.3], VALUES])),
    "values like labels": (table("control,1,5", ["1.5", "4.2", "2.7", "3.1"], values=VALUES[:, 1:]), "keep", VALUES),
    "a stand-in": (METALS.replace("3.3", "-9999").replace("0.5", "-9999"), "missing_value", GAPS),
    "a mark": (METALS.replace("3.3", "<LOD").replace("0.5", "<LOD"), "missing_value", GAPS),
}


def complaint(thing, **options):
    try:
        return " ".join(load(thing, **options).source.warnings)
    except ValueError as refusal:
        return str(refusal)


@pytest.mark.parametrize("case", ADVICE)
def test_following_the_advice_gives_the_right_array_and_ends_the_doubt(write, case):
    text, name, expected = ADVICE[case]
    said = complaint(paths := [write("t.csv", text)])  # as a sample, a matrix needs no `format`
    advised = re.search(rf"{name}=(?:'(.*?)'|(False)|\.\.\.) \(--", said)
    value = advised[1] or (False if advised[2] else {"leave_out": "Total", "missing_value": "<LOD"}[name])
    tensor = load(paths, **{name: value})
    assert_array_equal(tensor[0], expected)
    assert not any(f"{name}=" in warning for warning in tensor.source.warnings)


@pytest.mark.parametrize("name", ["Total", "Summe"])
def test_a_total_is_left_out_by_name(write, name):
    tensor = load(write("t.csv", table(f"site,year,Cu,Zn,Pb,{name}", after=TOTALS)))
    assert_array_equal(tensor, CUBE)
    assert f"left out '{name}'" in tensor.source.warnings[0]


def test_a_covariate_among_the_modes_is_refused_by_name(write):
    rows = [f"{place},{month}" for place, month in zip(PLACES, MONTHS)]
    path = write("t.csv", table("site,year,month,Cu,Zn,Pb", rows))
    assert "'month'" in complaint(path)
    assert_array_equal(load(path, leave_out="month"), CUBE)
    assert_array_equal(load(path, mode_columns="site,year"), CUBE)
    assert "no row or column is called 'day'" in complaint(write("t.csv", METALS), leave_out="day")


def test_labels_that_were_read_as_values_are_pointed_out():
    frame = pd.DataFrame(
        {"dose": [1, 2, 5, 10, 50], "Cu": [3, 1, 4, 1, 5], "Zn": [9, 2, 6, 5, 3], "Pb": [5, 8, 9, 7, 9]}
    )
    assert "mode_columns='dose'" in complaint(frame)
    assert_array_equal(load(frame, mode_columns="dose"), frame.iloc[:, 1:])


def test_a_label_can_be_left_out_of_a_large_table(write):
    rows = "".join(f"{name},{j},{k},{j + k / 8}\n" for name in ("a", "blank", "b") for j, k in np.ndindex(60, 40))
    assert load(write("t.csv", "s,j,k,v\n" + rows), leave_out="blank").source.labels[0] == ("a", "b")


def test_named_modes_do_not_make_the_last_column_the_values(write):
    path = write("t.csv", LONG)
    assert "--mode-columns" in complaint(path)
    assert "'mean', 'sd'; name their column with value_column" in complaint(path, mode_columns="s,t,ch")
    assert_array_equal(load(path, mode_columns="s,t,ch", value_column="mean"), CUBE)
    assert_array_equal(load(path, mode_columns="s,t,ch", format="wide")[..., 0], CUBE)


def test_every_mark_counts_and_its_note_says_how_often(write):
    marks = ["--missing-value", "<LOD", "--missing-value", "n.d.", "--missing-value", "-1"]
    line = ["fit", str(write("t.csv", TWO_MARKS)), "-r1", "--json", "--save", str(write("m.npz", "")), *marks]
    source = json.loads(CliRunner().invoke(app, line).stdout)["source"]
    assert source["missing"] == 2
    assert {"'<LOD' marks 1 entry as missing", "'-1' marks 0 entries as missing"} < set(source["notes"])


def test_python_users_get_a_warning_and_a_note(write):
    path = write("t.csv", table("site,year,Cu,Zn,Pb,Total", after=TOTALS))
    with pytest.warns(cpa.ReadingWarning, match="t.csv: left out 'Total'") as caught:
        run = cpa.fit(path, 1)
    assert [warning.filename for warning in caught] == [__file__]
    assert "left out 'Total'" in run.notes[0] and run.notes == cpa.fit(load(path) / 2, 1).notes
    line = ["fit", str(path), "-r1", "--save", str(write("m.npz", ""))]
    assert CliRunner().invoke(app, line).output.count("'Total', which") == 1
    assert "warning: t.csv: left out 'Total'" in CliRunner().invoke(app, [*line, "--json"]).stderr


def test_a_plain_table_gives_no_warning_and_a_warning_can_be_made_an_error(write):
    with warnings.catch_warnings(action="error"):
        assert cpa.fit(write("t.csv", METALS), 1).notes == ()
        with pytest.raises(ReadingWarning):
            load(write("t.csv", MATRIX + "Slit,5,,\n"))


@pytest.mark.parametrize("other", ["01/03/2021", "1 Mar 2021", "20210301", "2021-03-01 00:00:00"])
def test_one_date_in_two_spellings(write, other):
    rows = ["a,2021-03-01", "a,2021-04-01", f"b,{other}", "b,2021-04-01"]
    assert "may be one date" in complaint(write("t.csv", table("site,date,Cu,Zn,Pb", rows)))


def test_swapped_corners(tmp_path):
    square = VALUES[:3]
    samples(tmp_path, table("em/ex,300,310,320", EM, values=square), table("ex/em,300,310,320", EM, values=square.T))
    assert re.search("b.csv may be transposed.*align='common'", complaint(tmp_path))
    assert_array_equal(load(tmp_path, align="common"), [square, square])


def test_a_range_index_labels_the_rows(tmp_path):
    for name, start in (("s1", 300), ("s2", 310)):
        index = pd.RangeIndex(start, start + 30, 10, name="em")
        pd.DataFrame(VALUES.T + start, index, ["250", "255", "260", "265"]).to_parquet(tmp_path / f"{name}.parquet")
    assert "align='common'" in complaint(tmp_path)
    tensor = load(tmp_path, align="common")
    assert_array_equal(tensor, [VALUES.T[1:] + 300, VALUES.T[:2] + 310])
    assert tensor.source.labels[1] == (310, 320)


def test_a_matrix_with_rising_columns_is_no_pairs_of_columns(tmp_path):
    expected = [[1.5, 2.25, 3], [1234.5, 5, -6.5], [7, 7.75, 9.5]]
    text = table("em,250,260,270", EM, values=expected)
    assert_array_equal(load(samples(tmp_path, text, text)), [expected, expected])


def test_a_pair_of_columns_for_each_scan(tmp_path):
    rows = "".join(f"{em},{first},{em},{second}\n" for em, (first, second, _) in zip(EM, VALUES))
    text = "{0}_EX_250,,{0}_EX_260,\nWavelength,Intensity,Wavelength,Intensity\n" + rows
    tensor = load(samples(tmp_path, text.format("a"), text.format("b")))
    assert_array_equal(tensor, [VALUES[:, :2]] * 2)
    assert tensor.source.labels[1:] == ((300, 310, 320, 330), (250, 260))


def test_scans_are_labelled_by_their_names_and_not_their_numbers(write):
    matrix = load(write("t.csv", "Wavelength,Intensity,Z\n,run_250,run_260,run_270\n" + table(",1,2,3", EM)))
    assert_array_equal(matrix, VALUES)
    assert matrix.source.labels[1] == ("run_250", "run_260", "run_270")


@pytest.mark.parametrize(
    "labels", [pd.period_range("2020-01", periods=2, freq="M"), pd.cut([1, 7], [0, 5, 10]), pd.interval_range(0, 2)]
)
def test_periods_intervals_and_sparse_columns(write, labels):
    frame = pd.DataFrame(VALUES, pd.MultiIndex.from_product([["a", "b"], labels]), ["Cu", "Zn", "Pb"])
    frame = frame.rename_axis(["site", "when"])
    for thing in (frame, frame.reset_index(), frame.astype(pd.SparseDtype(float, 1.5))):
        assert_array_equal(tensor := load(thing), CUBE)
        assert tensor.source.labels[1] == tuple(map(str, labels))


def test_a_boolean_sparse_array_with_a_repeated_index():
    array = coo_array(([True, True], ([0, 0], [1, 1], [1, 1])), (2, 2, 2))
    assert_array_equal(as_tensor(array)[0].toarray(), array.toarray())
    assert array.nnz == 2


@pytest.mark.filterwarnings("ignore:.*cannot be safely cast")
@pytest.mark.parametrize("mark", [{"missing_value": np.float64(1e20)}, {"valid_range": np.array([0.1, 10.1])}])
def test_a_mark_of_a_wider_type_than_the_data(tmp_path, mark):
    with netCDF4.Dataset(path := tmp_path / "t.nc", "w") as file:
        variable = file.createVariable("v", "f4", [file.createDimension(n, size) for n, size in zip("ijk", CUBE.shape)])
        variable[:] = np.where(CUBE == 0.5, 1e20, CUBE)
        variable.setncatts(mark)
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        results = [read(path), as_array(file["v"])]
        assert not file["v"].mask
    for array, source in results:
        assert_array_equal(np.isnan(array), CUBE == 0.5)
        assert [note.partition(" marks ")[2] for note in source.notes] == ["1 entry as missing"]


def test_matlab_axes_and_a_flat_vector(tmp_path):
    axes = {"Em": [300.0, 310.0], "Ex": [250.0, 260.0, 270.0], "filelist": np.array(["a", "b"], object)}
    savemat(path := tmp_path / "t.mat", {"D": {"X": CUBE, **axes}})
    assert load(path).source.labels == (("a", "b"), (300, 310), (250, 260, 270))
    savemat(path, {"D": {"X": CUBE.reshape(-1, 1, order="F"), **axes}})
    assert "--shape" in complaint(path)
    assert_array_equal(load(path, shape="2x2x3"), CUBE)


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    for row in [["em", 250, 260, 270], *([int(em), *row] for em, row in zip(EM, VALUES))]:
        book.active.append(row)
    return book


def test_formulas_with_no_saved_value(tmp_path, book):
    book.active["C3"] = "=B3*2"
    book.save(path := tmp_path / "t.xlsx")
    assert "the formulas in C3 have no saved value" in complaint(path)


def test_only_a_far_cell_with_a_value_counts_against_memory(tmp_path, monkeypatch, book):
    monkeypatch.setenv("CPANALYSIS_MAX_MEMORY", "5GB")
    book.active["AZ1048576"].number_format = "0.00"
    book.save(path := tmp_path / "t.xlsx")
    assert_array_equal(load(path), VALUES)
    book.active["XFD1048576"] = 1
    book.save(path)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(bare := tmp_path / "bare.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<dimension [^>]*>", b"", old.read(name)))
    assert "reaches to cell XFD1048576" in complaint(bare)


SITES, YEARS, NAMES = ("a", "b"), (2020, 2021), ("Cu", "Zn", "Pb")


@pytest.mark.parametrize(
    ("step", "labels"),
    [
        (lambda t: t / 2, (SITES, YEARS, NAMES)),
        (lambda t: t - t[0], (SITES, YEARS, NAMES)),
        (lambda t: np.ones(3) - t[:1] + t, (SITES, YEARS, NAMES)),
        (lambda t: t - t[..., ::-1], (SITES, YEARS, None)),
        (lambda t: np.where(t > 1, np.log(t), np.nan), (SITES, YEARS, NAMES)),
        (np.nan_to_num, (SITES, YEARS, NAMES)),
        (lambda t: t[1, :, ::-2], (YEARS, ("Pb", "Cu"))),
        (lambda t: t[0, :, [2, 0]], (("Pb", "Cu"), YEARS)),
        (lambda t: t[np.array([False, True]), None], (("b",), None, YEARS, NAMES)),
        (lambda t: t[np.ix_([1], [0], [2, 1])], (("b",), (2020,), ("Pb", "Zn"))),
        (lambda t: np.delete(t, 1, axis=-1), (SITES, YEARS, ("Cu", "Pb"))),
        (lambda t: np.take(t, 1, 0), (YEARS, NAMES)),
        (lambda t: np.moveaxis(t, 0, 2), (YEARS, NAMES, SITES)),
        (lambda t: t[[0, 1], [1, 0]], (None, None)),
        (lambda t: np.sort(t, axis=0), (None, None, None)),
        (lambda t: np.roll(t, 1, axis=0), (None, None, None)),
    ],
)
def test_labels_follow_their_entries_or_go(write, step, labels):
    result = step(load(write("t.csv", METALS)))
    assert_array_equal(result, step(CUBE))
    assert (result.source.labels if hasattr(result, "source") else (None,) * result.ndim) == labels


def test_a_model_has_the_labels_of_a_slice(write):
    assert cpa.fit(load(write("t.csv", METALS))[..., 1:] / 2, 1).model.labels == (SITES, YEARS, NAMES[1:])
