"""Long tables as people, spreadsheets, R and pandas save them."""

import csv
import io
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from cpanalysis.files import load
from cpanalysis.files.tables import delimited

LABELS = (("Zoë", "b c"), (250.0, 300.5, 1000.0), ("x", "y"))
VALUES = np.arange(12).reshape(2, 3, 2) * 300.25 - 400
HEADER = "sample,nm,day,signal"
ROWS = [f"{s},{nm:g},{d},{v}" for (s, nm, d), v in zip(itertools.product(*LABELS), VALUES.flat)]


def table(*lines):
    return "".join(line + "\n" for line in lines)


CLEAN = table(HEADER, *ROWS)
FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "Windows code page": CLEAN.encode("cp1252"),
    "decomposed accent": CLEAN.replace("ë", "e\u0308", 1),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "declared separator": "sep=:\n" + CLEAN.replace(",", ":"),
    "padding": CLEAN.replace(",", " , "),
    "padded quotes": CLEAN.replace("b c,", ' "b c"  ,'),
    "blank rows": table("", HEADER, ",,,", *ROWS[:4], "", " , , ,", *ROWS[4:]),
    "titles": table("Run 7, as exported", "Date,2024,,", "", HEADER, *ROWS),
    "comments": table("# a, b, c, d", HEADER, *ROWS[:4], "# lunch", *ROWS[4:]),
    "trailing commas": table(HEADER, *(row + ",," for row in ROWS)),
    "empty first column": table(*("," + row for row in (HEADER, *ROWS))),
    "no header": table(*ROWS),
    "repeated header": table(HEADER, *ROWS[:6], HEADER, *ROWS[6:]),
    "numpy": table("# " + HEADER, *ROWS),
    "pandas": table("," + HEADER, *(f"{3 * n},{row}" for n, row in enumerate(ROWS))),
    "pandas series": table("sample,nm,day,0", *ROWS),
    "pandas without names": table(",0,1,2,3", *(f"{n},{row}" for n, row in enumerate(ROWS))),
    "R write.csv": table('"",' + HEADER, *(f'"{n}",{row}' for n, row in enumerate(ROWS, 1))),
    "R write.table": table(HEADER, *(f"{n},{row}" for n, row in enumerate(ROWS, 1)))
    .replace("b c", '"b c"')
    .replace(",", " "),
    "named row numbers": table("id," + HEADER, *(f"{n},{row}" for n, row in enumerate(ROWS, 1))),
    "grouped thousands": table(HEADER, *(f'{row.rpartition(",")[0]},"{v:,}"' for row, v in zip(ROWS, VALUES.flat))),
    "remarks": table(HEADER + ",by", *(row + ",me" for row in ROWS)),
    "values first": table("signal,sample,nm,day", *(",".join(row.rsplit(",", 1)[::-1]) for row in ROWS)),
    "units": table(HEADER, ",nm,,a.u.", *ROWS),
    "settings": table(*["Slit,5,nm"] * 35, HEADER, *ROWS),
    "code fence": table("```csv", HEADER, *ROWS, "```"),
    "numbers out of order": table(HEADER, *ROWS[2:], *ROWS[:2]),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_same_tensor(write, form):
    tensor = load(write("t.CSV", FORMS[form]))
    assert_array_equal(tensor, VALUES, strict=True)
    assert tensor.source.labels == LABELS


def test_what_was_read_is_said(write):
    source = load(write("t.csv", FORMS["Windows code page"])).source
    assert (source.variable, source.mode_names) == ("signal", ("sample", "nm", "day"))
    assert "Windows-1252" in source.describe() and "--encoding" in source.describe()
    assert "row numbers" in load(write("t.csv", FORMS["pandas"])).source.describe()
    assert "'3OO.5' is not a number" in load(write("t.csv", CLEAN.replace("300.5,x", "3OO.5,x", 1))).source.describe()


@pytest.mark.parametrize("header", [[HEADER], []])
def test_absent_rows_and_empty_values_are_missing(write, header):
    rows = ["Zoë,250,x,", "Zoë,250,y,NA", "Zoë,300.5,x,-999.0", *ROWS[4:]]
    tensor = load(write("t.csv", table(*header, *rows)), missing_value="-999")
    assert_array_equal(tensor, np.where(np.arange(12).reshape(2, 3, 2) < 4, np.nan, VALUES))
    assert tensor.source.missing == 4


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        (
            table(HEADER + ",sd", *(f"{row},0.{n}1" for n, row in enumerate(ROWS))),
            "--value-column",
            {"value_column": "signal", "mode_columns": "1,nm,day"},
        ),
        (
            table("group," + HEADER, *(f"{row[0]},{row}" for row in ROWS)),
            "--mode-columns",
            {"mode_columns": "sample,nm,day"},
        ),
        (table("0,1,2,3", *ROWS), "--header", {"header": True}),
        (CLEAN.encode("cp1252").replace(b"\xeb", b"\x81"), "line 2.*--encoding", {"encoding": "cp850"}),
        (CLEAN.replace(",", ":"), "--delimiter", {"delimiter": ":"}),
    ],
)
def test_ambiguity_is_refused_and_the_named_option_settles_it(write, text, message, options):
    with pytest.raises(ValueError, match=message):
        load(write("t.csv", text))
    assert_array_equal(load(write("t.csv", text), **options), VALUES)


@pytest.mark.parametrize(("mark", "other"), [",.", ".,"])
def test_three_decimals_or_thousands(write, mark, other):
    path = write("t.csv", table("a;b;v", f"x;p;1{mark}234", f"x;q;12{mark}500"))
    with pytest.raises(ValueError, match="--decimal"):
        load(path)
    assert_array_equal(load(path, decimal=mark), [[1.234, 12.5]])
    assert_array_equal(load(path, decimal=other), [[1234, 12500]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table(HEADER, *ROWS, ROWS[1]), "duplicate entry: line 3 and line 14"),
        (table(HEADER, *ROWS[:5], "b c,250,x,inf"), "line 7.*infinite"),
        (table(HEADER, *ROWS[:5], "b c,250,x,(5)"), r"line 7: the text '\(5\)'"),
        (table(HEADER, *ROWS[:5], 'b c,250,x,"1,5"'), "one mark throughout"),
        (table("Zoë,250,x,n.d.", *ROWS[1:]), "line 1.*--missing-value"),
        (table(HEADER, "Zoë,250,x", *ROWS[1:]), "line 2 has 3 cells"),
        (table(HEADER, *ROWS[:-1], "b c,10"), "line 13 has 2 cells"),
        (table(HEADER, *ROWS, "Total,,,15016.5"), "line 14 has no label in 'nm'"),
        (table(HEADER, ROWS[0], '"' + ROWS[1], *ROWS[2:]), "line 3.*quotation mark"),
        (table("a,b,v", "x,p,1,5", "x,q,2,5", "y,p,3,5"), "decimal comma"),
        (table(HEADER), "no rows"),
        (table("s,u,v,w", "a,1.5,2.5,3.5", "b,4.5,5.5,6.5", "c,7.5,8.5,9.5"), "one row per entry"),
        (table("1.5,2.5,3.5", "4.5,5.5,6.5", "7.5,8.5,9.5"), "one row per entry"),
    ],
)
def test_refusals(write, text, message):
    with pytest.raises(ValueError, match=message):
        load(write("t.csv", text))


words = st.text("abé,;|\"'$<=7 ", max_size=5).map(lambda text: " ".join(f"k{text}".split()))
axes = st.lists(st.lists(words, min_size=2, max_size=3, unique=True), min_size=2, max_size=4)


@given(axes, st.data(), st.sampled_from(",;\t|"), st.sampled_from(["utf-8", "utf-16"]), st.booleans())
def test_round_trip(write, labels, data, delimiter, encoding, quote_all):
    array = data.draw(arrays(float, tuple(map(len, labels)), elements=st.floats(allow_nan=False, allow_infinity=False)))
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=delimiter, quoting=csv.QUOTE_ALL if quote_all else csv.QUOTE_MINIMAL)
    writer.writerow([*(f"mode{n}" for n in range(array.ndim)), "value"])
    writer.writerows([*key, f"{value:.16e}"] for key, value in zip(itertools.product(*labels), array.flat))
    tensor = load(write("t.csv", buffer.getvalue().encode(encoding)))
    assert_array_equal(tensor, array, strict=True)
    assert tensor.source.labels == tuple(map(tuple, labels))


@pytest.mark.parametrize("form", FORMS)
def test_arrow_splits_as_the_csv_module_does(write, monkeypatch, form):
    path = write("t.csv", FORMS[form])
    source = load(path).source
    monkeypatch.setattr(delimited, "_SMALL", 0)
    assert_array_equal(load(path), VALUES, strict=True)
    assert load(path).source == source


def test_a_large_table_is_not_read_row_by_row_and_its_faults_have_their_line(write, monkeypatch):
    rows = [f'{n},"s {i}",{300 + j},{k},{n / 8}' for n, (i, j, k) in enumerate(np.ndindex(10, 20, 30))]
    lines = [",sample,em,ex,signal", *rows]
    with monkeypatch.context() as patch:
        patch.delattr(delimited.Sheet, "_cells")
        assert_array_equal(load(write("t.csv", table(*lines))).ravel(), np.arange(6000) / 8)
    for fault, message in [
        ("6000,s 0,300,0,1", "line 2 and line 6003"),
        ("6000,s 10,300,0,x", "line 6003: the text 'x'"),
        ("6000,s 10,300", "line 6003 has 3 cells"),
        ('6000,"s 10,300,0,1\n6001,"s 11,300,0,1', "line 6003 has a stray"),
    ]:
        with pytest.raises(ValueError, match=message):
            load(write("t.csv", table(*lines, "# added later", fault)))


def test_a_cut_anywhere_is_refused_or_noted(write):
    for length in range(1, len(CLEAN)):
        try:
            tensor = load(write("t.csv", CLEAN[:length]))
        except ValueError as error:
            assert "cannot be read" not in str(error)  # the parser itself named the cause
        else:
            assert CLEAN[length - 1] == "\n" or "cut off" in tensor.source.describe()


@pytest.mark.parametrize("summary", ["Total,6202,all,15016.5", "Mittelwert,516.8,-,1251.4"])
def test_a_row_of_totals_is_not_taken_for_an_entry(tmp_path, summary):
    (path := tmp_path / "t.csv").write_text(table(HEADER, *ROWS, summary), encoding="utf-8")
    with pytest.raises(ValueError, match="line 14 shares no label"):
        load(path)
    assert load(path, mode_columns="1,2,3").shape == (3, 4, 3)


def test_a_label_that_only_one_row_has_is_pointed_out(tmp_path):
    (path := tmp_path / "t.csv").write_text(table(HEADER, *ROWS, "Subtotal,250,x,1"), encoding="utf-8")
    assert "only one row has the label 'Subtotal'" in load(path).source.describe()
