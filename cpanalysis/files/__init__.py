"""Reading tensors, models and spectra from the files that people have, and writing results safely.

Every bad input raises `ValueError`, with the cause and any option that settles it. Nothing is unpickled.
"""

from cpanalysis.files.arrays.tensor import Tensor
from cpanalysis.files.loading import load, read
from cpanalysis.files.models.storage import check_model_path, load_model, save_model
from cpanalysis.files.options import ReadOptions
from cpanalysis.files.spectrum import load_spectrum
from cpanalysis.output import atomic_write, check_writable, make_folder, write_csv, write_json
from cpanalysis.source import ReadingWarning, Source
from cpanalysis.strict_json import to_json

__all__ = [
    "ReadOptions",
    "ReadingWarning",
    "Source",
    "Tensor",
    "atomic_write",
    "check_model_path",
    "check_writable",
    "load",
    "load_model",
    "load_spectrum",
    "make_folder",
    "read",
    "save_model",
    "to_json",
    "write_csv",
    "write_json",
]
