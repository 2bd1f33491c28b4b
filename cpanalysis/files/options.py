"""The options that settle what a file leaves open."""

import codecs
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, get_args

from cpanalysis.file_errors import InputError
from cpanalysis.wording import option

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_CHOICES = {
    "format": ("table", "wide", "matrix", "frostt"),
    "decimal": (".", ","),
    "index_base": (0, 1),
    "order": ("C", "F"),
    "align": ("common", "union"),
}


STACK_OPTIONS = ("exclude", "align", "merge_within")
TEXT_OPTIONS = ("format", "encoding", "decimal")
REPEATABLE_OPTIONS = ("mode_columns", "missing_value", "exclude", "leave_out", "keep")
_CHOICE_OF_CELLS = ("value_column", "mode_columns", "row_labels", "leave_out", "keep")
COLUMN_OPTIONS = (*_CHOICE_OF_CELLS, "format", "decimal", "missing_value", "merge_within", "shape", "order")
SHEET_OPTIONS = (*COLUMN_OPTIONS, "header")


def _optional(help: str) -> Any:
    return field(default=None, metadata={"help": help})


@dataclass(frozen=True)
class ReadOptions:
    """The keyword options of `load` and `read`. None lets the file decide.

    The help beside each field describes it, and is also that of its flag.

    Example:
        >>> ReadOptions(shape="5x201x61").sizes
        (5, 201, 61)
    """

    variable: str | None = _optional("Name of the array or sheet to read, in a file that holds several.")
    shape: str | None = _optional(
        "Sizes such as 5x201x61, for an unfolded matrix or a FROSTT file that ends in zero slices."
    )
    included: bool | None = _optional("Keep only what the include lists of a PLS_Toolbox dataset select.")
    lazy: bool | None = _optional(
        "Read .npy, HDF5 or Zarr in chunks with Dask. By default, only if the array does not fit in memory."
    )
    format: str | None = _optional("What a text file or sheet holds, if in doubt: table, wide, matrix or frostt.")
    encoding: str | None = _optional("Encoding of a text file, such as cp1250 or shift_jis.")
    decimal: str | None = _optional("Decimal mark of a text file: a point or a comma.")
    index_base: int | None = _optional("First index in a FROSTT or sptensor text file: 0 or 1.")
    delimiter: str | None = _optional("What separates the columns of a table: one character, tab or space.")
    header: bool | None = _optional("Whether a table has a row of column names.")
    value_column: str | None = _optional(
        "Name, or number from 1, of the column of values in a table. By default, the last."
    )
    mode_columns: str | None = _optional(
        "Comma-separated names or numbers of a table's columns that are modes. By default, all the rest."
    )
    missing_value: str | None = _optional("A mark for a missing value in a table, such as -999; may be repeated.")
    row_labels: bool | None = _optional("Whether the first column of a matrix holds labels.")
    order: str | None = _optional(
        "How a matrix was unfolded: C if the last mode runs fastest, as in NumPy, or F if the first, as in MATLAB."
    )
    exclude: str | None = _optional("Files or sheets to leave out: names or patterns, with commas between.")
    align: str | None = _optional(
        "For samples whose labels differ: keep the common labels, or their union with the gaps missing."
    )
    merge_within: float | None = _optional("Take numeric labels that differ by at most this for one label.")
    drop_empty: bool | None = _optional("Leave out slices in which every entry is missing.")
    sparse: bool | None = _optional(
        "Keep only the nonzero entries. By default, a fit does so if the file lists few of them."
    )
    leave_out: str | None = _optional("Rows or columns of a table that are not data: labels, with commas between.")
    keep: str | None = _optional("Rows or columns of a table that are data, however they look: labels, likewise.")

    def __post_init__(self) -> None:
        for spec in fields(self):
            value, kind = getattr(self, spec.name), get_args(spec.type)[0]
            if value is not None and not isinstance(value, int | float if kind is float else kind):
                raise InputError(f"{option(spec.name)} takes a value of type {kind.__name__}, not {value!r}")
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                allowed = " or ".join(map(repr, choices))
                raise InputError(f"{option(name)} must be {allowed}, not {getattr(self, name)!r}")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise InputError(f"{option('delimiter')} must be one character, or tab, not {self.delimiter!r}")
        if self.sizes is not None and (len(self.sizes) < 2 or 0 in self.sizes):
            raise InputError(f"{option('shape')} must give sizes such as 5x201x61, not {self.shape!r}")
        if self.order is not None and self.shape is None:
            raise InputError(f"{option('order')} has no meaning without {option('shape')}")
        if self.merge_within is not None and not self.merge_within > 0:
            raise InputError(f"{option('merge_within')} must be positive, not {self.merge_within!r}")
        if self.encoding is not None and not _is_text_encoding(self.encoding):
            raise InputError(f"{option('encoding')} names no known encoding: {self.encoding!r}")

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "ReadOptions":
        """Make the options from the keywords of `load`.

        Args:
            keywords: The options by name. `shape` and the lists of names may be sequences as well as text.

        Returns:
            The options.
        """
        known = [spec.name for spec in fields(cls)]
        for name in keywords:
            if name not in known:
                raise InputError(f"there is no option {name!r}; the options are {', '.join(known)}")
        joined = {
            name: ("\n" if name == "missing_value" else ",").join(map(str, value))
            for name, value in keywords.items()
            if name in ("shape", *REPEATABLE_OPTIONS) and isinstance(value, tuple | list)
        }
        return cls(**{**keywords, **joined})

    @property
    def sizes(self) -> tuple[int, ...] | None:
        """`shape` as integers."""
        if self.shape is None:
            return None
        words = re.split(r"\s*[x, ]\s*", self.shape.lower().strip("()[] "))
        return tuple(int(word) if word.isdecimal() else 0 for word in words)

    @property
    def separator(self) -> str | None:
        """`delimiter` as a character."""
        return self.delimiter and _DELIMITER_NAMES.get(self.delimiter.lower(), self.delimiter)

    @property
    def marks(self) -> tuple[str, ...]:
        """The lines of `missing_value`, since a mark may have a comma."""
        return tuple((self.missing_value or "").splitlines())

    def without(self, *names: str) -> "ReadOptions":
        """Unset some options that have been dealt with.

        Args:
            names: Their names.

        Returns:
            The remaining options.
        """
        unset: dict[str, Any] = dict.fromkeys(names)
        return replace(self, **unset)

    def allow_only(self, names: Collection[str], what: str) -> None:
        """Refuse any option that would otherwise be ignored. Switching something off is always allowed.

        Args:
            names: The options that apply.
            what: The kind of file, for the message.
        """
        for spec in fields(self):
            value = getattr(self, spec.name)
            if spec.name not in (*names, "drop_empty", "sparse") and value is not None and value is not False:
                raise InputError(f"{option(spec.name, value)} does not apply to {what}")


def names_in(names: str | None) -> list[str]:
    """The names between an option's commas, after the whole of it, since one name may have a comma."""
    return [name.strip() for name in dict.fromkeys([names, *names.split(",")]) if name.strip()] if names else []


def _is_text_encoding(name: str) -> bool:
    try:
        return isinstance(codecs.decode("1".encode(name), name), str)
    except (LookupError, ValueError):
        return False
