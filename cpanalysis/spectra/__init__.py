"""Plain linear algebra: operators, eigenvalues with their errors, fields of values and bounds on GMRES."""

# ruff: noqa: F401

from cpanalysis.spectra.arpack import extreme_eigenpairs, start_vector
from cpanalysis.spectra.enclosure import EPS, Enclosure, eigensystem
from cpanalysis.spectra.fields import Field, field_of
from cpanalysis.spectra.krylov_schur import KrylovSchur
from cpanalysis.spectra.operator import Action, Operator, complement, from_matrix, row_by_row, without
from cpanalysis.spectra.polynomial_bound import exact_bound, sampled_bound
from cpanalysis.spectra.powers import Transient, transient
from cpanalysis.spectra.scaling import enclose_entries
from cpanalysis.spectra.spectrum import OperatorSpectrum, Spectrum, multiplicity
from cpanalysis.spectra.symmetric import Curvature, by_cholesky, by_decomposition, by_products
from cpanalysis.spectra.thresholds import DENSE_UP_TO, KRYLOV_FROM, Route, dense_for
