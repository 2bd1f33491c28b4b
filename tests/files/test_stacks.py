"""One matrix per sample: in a folder, a pattern or a list of files, or on the sheets of a workbook."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from typer.testing import CliRunner

import cpanalysis as cpa
from cpanalysis.cli import app
from cpanalysis.files import load
from cpanalysis.plots import plot_loadings

NAMES = ("s1", "S2", "s10")


@pytest.fixture
def frames(eems):
    return dict(zip(NAMES, (matrix.to_pandas() for matrix in eems)))


@pytest.fixture
def folder(tmp_path, frames):
    (folder := tmp_path / "run [1]").mkdir()
    for name, frame in frames.items():
        frame.to_csv(folder / f"{name}.csv")
    return folder


def test_a_folder_a_pattern_and_a_list(folder, eems):
    for clutter in (".DS_Store", "Thumbs.db", "~$s1.csv"):
        (folder / clutter).write_bytes(b"\0")
    (folder / "results").mkdir()
    for place in (folder, folder / "*.csv", folder.glob("[sS]*.csv"), [folder / f"{name}.csv" for name in NAMES]):
        assert_array_equal(tensor := load(place), eems)
        assert tensor.source.labels == (NAMES, tuple(eems.em.values), tuple(eems.ex.values))
        assert tensor.source.mode_names[:2] == ("sample", "em")
    assert load([folder / "s10.csv", folder / "s1.csv"]).source.labels[0] == ("s10", "s1")
    assert "left out the folders results" in load(folder).source.notes


def test_files_of_one_name_are_told_apart_by_their_folders(tmp_path, frames):
    for name, frame in frames.items():
        (tmp_path / name).mkdir()
        frame.to_csv(tmp_path / name / "eem.csv.gz")
    assert load(tmp_path / "*" / "*.gz").source.labels[0] == tuple(f"{name}/eem" for name in NAMES)


@pytest.mark.parametrize(
    "save",
    [
        lambda path, frame: np.savetxt(path.with_suffix(".txt"), frame),
        lambda path, frame: np.save(path, frame),
        lambda path, frame: scipy.io.savemat(path.with_suffix(".mat"), {"X": frame.values, "em": frame.index}),
        lambda path, frame: frame.to_excel(path.with_suffix(".xlsx")),
        lambda path, frame: frame.stack().to_csv(path.with_suffix(".csv")),
        lambda path, frame: frame.rename(columns=str).to_parquet(path.with_suffix(".parquet")),
    ],
    ids=["bare", "npy", "mat", "workbook", "long", "parquet"],
)
def test_samples_of_any_format(tmp_path, eems, frames, save):
    for name, frame in frames.items():
        save(tmp_path / name, frame)
    assert_array_equal(load(tmp_path), eems)


@given(st.permutations(range(4)), st.permutations(range(5)))
def test_samples_are_aligned_by_their_labels(write, rows, columns):
    frame = pd.DataFrame(np.random.default_rng(0).random((4, 5)), [300, 310, 320, 330], [250, 255, 260, 265, 270])
    tensor = load([write("first.csv", frame.to_csv()), write("second.csv", frame.iloc[rows, columns].to_csv())])
    assert_array_equal(tensor, [frame, frame])


def test_grids_that_differ(folder, eems, frames):
    frames["s1"].rename(index={330: 340}).to_csv(folder / "s1.csv")
    with pytest.raises(
        ValueError, match=r"row labels of s1\.csv.*has 340 and lacks 330.*--align common.*--align union"
    ):
        load(folder)
    assert_array_equal(load(folder, align="common"), eems[:, :3])
    union = load(folder, align="union")
    assert (union.source.labels[1], union.source.missing) == ((300, 310, 320, 330, 340), 15)
    assert_array_equal(union[0, 4], eems[0, 3])


def test_grids_that_nearly_coincide(folder, eems, frames):
    frames["s1"].rename(index=lambda em: em + 0.03).to_csv(folder / "s1.csv")
    with pytest.raises(ValueError, match=r"s1\.csv.*300 and 300\.03.*--merge-within 0\.033"):
        load(folder)
    assert_array_equal(tensor := load(folder, merge_within=0.033), eems)
    assert tensor.source.labels[1] == (300, 310, 320, 330)


def test_a_transposed_file(folder, eems, frames):
    frames["s1"].T.to_csv(folder / "s1.csv")
    with pytest.raises(ValueError, match=r"s1\.csv is transposed.*--align common"):
        load(folder)
    assert_array_equal(load(folder, align="common"), eems)


@pytest.mark.parametrize(
    "content", ["Measured on Monday.\n", "id,ph\ns1,7.1\ns2,6.9\n", "%PDF-1.4", "1 2.5 3\n4 5.5 2\n", ""]
)
def test_a_stray_file(folder, eems, content):
    (folder / "notes.txt").write_text(content)
    with pytest.raises(ValueError, match=r"notes\.txt.*--exclude notes\.txt"):
        load(folder)
    for exclude in ("notes.txt", "*.txt", ["other", "notes"]):
        assert_array_equal(load(folder, exclude=exclude), eems)


def test_labels_that_would_pass_for_data(tmp_path):
    counts = np.random.default_rng(0).poisson(9, (3, 6, 5))
    for name, matrix in zip(NAMES, counts):
        np.savetxt(tmp_path / f"{name}.csv", [[1, 2, 4, 8, 24], *matrix], "%d", ",")
    with pytest.raises(ValueError, match=r"first row is the same in every sample.*--header"):
        load(tmp_path)
    assert_array_equal(load(tmp_path, header=True), counts)


def test_nothing_to_stack(tmp_path, folder):
    cases = [(tmp_path, "no files; name one of its folders"), (folder / "*.dat", "none matches"), ([], "empty")]
    for place, message in [*cases, ([folder / "s1.csv"] * 2, "s1.csv is listed twice")]:
        with pytest.raises(ValueError, match=message):
            load(place)


def test_the_shell_expands_a_pattern_and_the_plots_show_the_labels(folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    result = CliRunner().invoke(app, ["fit", *sorted(map(str, folder.iterdir())), "--rank", "1", "--json"])
    fields = json.loads(result.stdout)
    assert (fields["source"]["labels"][0], fields["model"]) == (list(NAMES), "run [1]-rank1.npz")
    run = cpa.fit(folder, init=fields["model"])
    assert tuple(tick.get_text() for tick in plot_loadings(run).get_xticklabels()) == NAMES
    assert list(plot_loadings(run, mode=1).lines[0].get_xdata()) == [300, 310, 320, 330]


@pytest.fixture
def book(tmp_path, frames):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as writer:
        pd.DataFrame({"setting": ["slit", "gain"], "value": [5, 2]}).to_excel(writer, sheet_name="About", index=False)
        for offset, name in enumerate(reversed(NAMES)):
            frames[name].to_excel(writer, sheet_name=name, startrow=offset, startcol=offset)
    return path


def test_a_sheet_for_each_sample(book, eems):
    assert_array_equal(tensor := load(book.rename(book.with_suffix(".XLS"))), eems)
    assert tensor.source.labels[0] == NAMES and "without a table: 'About'" in tensor.source.describe()


def test_choosing_among_sheets(book, eems):
    assert_array_equal(load(book, variable="S2"), eems[1])
    with pytest.raises(ValueError, match=r"no sheet 'S3'; .* can be About, s10"):
        load(book, variable="S3")
    edited = openpyxl.load_workbook(book)
    edited["s10"]["C3"], edited["s1"].sheet_state = "OVER", "hidden"
    edited["S2"]["D3"] = str(edited["S2"]["D3"].value).replace(".", ",")
    edited.save(book)
    with pytest.raises(ValueError, match=r"sheet 's10': row 3, in '255'.*--exclude s10"):
        load(book)
    assert_array_equal(tensor := load(book, exclude="s10"), eems[1])
    assert "hidden sheets: 's1'" in tensor.source.describe()


def test_long_and_wide_tables_with_merged_cells_and_dates(tmp_path, eems):
    series = eems.assign_coords(sample=pd.date_range("2024-01-30", periods=3)).to_series()
    for frame in (series, series.unstack()):
        frame.to_excel(tmp_path / "t.xlsx")
        assert_array_equal(tensor := load(tmp_path / "t.xlsx"), eems)
        assert tensor.source.labels[0] == ("2024-01-30", "2024-01-31", "2024-02-01")


def test_a_workbook_that_is_cut_off_or_reaches_absurdly_far(book, write):
    with pytest.raises(ValueError, match="cut off"):
        load(write("cut.xlsx", book.read_bytes()[:-99]))
    edited = openpyxl.load_workbook(book)
    edited["s1"]["XFD1000000"] = 1
    edited.save(book)
    with pytest.raises(ValueError, match=r"cell XFD1000000 needs.*limit"):
        load(book)
