"""Reading a Jacobian or a list of eigenvalues."""

import math

import numpy as np

from cpanalysis.file_errors import InputError, PathLike, as_path, reading
from cpanalysis.files.arrays.conversion import first_index
from cpanalysis.files.arrays.variable import choose
from cpanalysis.files.detect import TABLE_KINDS, detect, list_variables
from cpanalysis.files.options import ReadOptions
from cpanalysis.files.text.decoding import read_text
from cpanalysis.files.text.eigenvalues import read_spectrum
from cpanalysis.limits import prepare_address_space
from cpanalysis.wording import by


def load_spectrum(path: PathLike, *, variable: str | None = None) -> np.ndarray:
    """Return a square Jacobian (2-D) or a list of eigenvalues (1-D), from a binary array file or from text.

    A single row or column is a list. In text, so are two columns of real and imaginary parts. Two rows
    of two real numbers could be either, and are refused unless a first line says `re im` or `jacobian`.

    Args:
        path: The file.
        variable: The array to read, in a file that holds several.

    Returns:
        A square matrix, or a vector of eigenvalues.

    Example:
        >>> np.savetxt("eigenvalues.txt", [0.9, 0.5])
        >>> load_spectrum("eigenvalues.txt").tolist()
        [0.9, 0.5]
    """
    options, file = ReadOptions(variable=variable), as_path(path)
    with reading(file):
        kind = detect(file)
        prepare_address_space(for_arrow=kind == "text")
        if kind == "text":
            options.allow_only((), "a text file")
            return _checked(read_spectrum(read_text(file).content))
        if kind in TABLE_KINDS:
            raise InputError(f"a spectrum cannot be read from a {kind} file; save it as text or .npy")
        variables = list_variables(file, kind, options)
        return _checked(choose(variables, variable, _is_candidate, "square matrix or vector").read())


def _is_list(shape: tuple[int, ...]) -> bool:
    return len(shape) < 2 or (len(shape) == 2 and 1 in shape)


def _is_square(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and shape[0] == shape[1]


def _is_candidate(shape: tuple[int, ...]) -> bool:
    return math.prod(shape) > 1 and (_is_list(shape) or _is_square(shape))


def _checked(array: np.ndarray) -> np.ndarray:
    if array.size == 0:
        raise InputError("the array is empty")
    if _is_list(array.shape):
        array = array.ravel()
    elif not _is_square(array.shape):
        raise InputError(f"expected a square Jacobian or a list of eigenvalues, not a {by(array.shape)} array")
    if not np.isfinite(array).all():
        raise InputError(f"the entry at index {first_index(~np.isfinite(array))} is NaN or infinite")
    return array
