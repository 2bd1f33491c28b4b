"""Atomic files, strict JSON and CSV for spreadsheets."""

import csv
import enum
import json
import os

import numpy as np
import pytest

from cpanalysis.files import atomic_write, check_writable, to_json, write_csv, write_json


@pytest.mark.parametrize(("failure", "seen"), [(KeyboardInterrupt, KeyboardInterrupt), (OSError, ValueError)])
def test_a_failed_write_leaves_the_earlier_file(tmp_path, failure, seen):
    path = tmp_path / "result"
    path.write_text("earlier")
    with pytest.raises(seen), atomic_write(path) as file:
        file.write(b"half")
        raise failure
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="POSIX permissions and links")
def test_permissions_and_links_are_as_after_an_ordinary_write(tmp_path):
    ordinary, new, link = tmp_path / "ordinary", tmp_path / "new", tmp_path / "link"
    ordinary.touch()
    write_json(new, 1)
    assert new.stat().st_mode == ordinary.stat().st_mode
    new.chmod(0o600)
    link.symlink_to(new)
    write_json(link, 2)
    assert link.is_symlink() and new.read_text() == "2\n" and new.stat().st_mode & 0o777 == 0o600


def test_check_writable(tmp_path):
    (tmp_path / "file").touch()
    check_writable(tmp_path / "new" / "deeper", folder=True)
    check_writable(tmp_path / "file", folder=False)
    for name, folder, message in [
        ("file", True, "is a file"),
        ("file/below", True, "is a file"),
        (".", False, "is a folder"),
        ("new/result", False, "no folder"),
        ("x" * 300, False, "cannot write"),
    ]:
        with pytest.raises(ValueError, match=message):
            check_writable(tmp_path / name, folder=folder)
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_json_is_strict():
    status = enum.Enum("Status", {"DONE": "done"}).DONE
    value = {status: (np.nan, -np.inf, np.float32(0.5), np.int8(3), np.True_), 2: np.array([1j, np.nan]), "s": status}
    assert json.loads(to_json(value)) == {"done": [None, None, 0.5, 3, True], "2": [[0, 1], [None, 0]], "s": "done"}
    with pytest.raises(ValueError, match="type object"):
        to_json([object()])


def test_csv_text_never_becomes_a_formula(tmp_path):
    rows = [["=1+1", " @x", "-2+3", "+A1"], [-0.5, np.float64(1e-300), np.nan, None], ["Zoë", 'a,"b"\nc', "-1.5", 7]]
    write_csv(tmp_path / "t.csv", ["=a", "b", "c", "d"], iter(rows))
    assert (tmp_path / "t.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with (tmp_path / "t.csv").open(encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [
            ["'=a", "b", "c", "d"],
            ["'=1+1", "' @x", "'-2+3", "'+A1"],
            ["-0.5", "1e-300", "", ""],
            ["Zoë", 'a,"b"\nc', "-1.5", "7"],
        ]
