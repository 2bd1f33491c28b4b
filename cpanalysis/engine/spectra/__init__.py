"""Plain linear algebra: operators, eigenvalues with their errors, fields of values and bounds on GMRES."""

# ruff: noqa: F401

from cpanalysis.engine.spectra.arpack import extreme_eigenpairs, start_vector
from cpanalysis.engine.spectra.enclosure import EPS, Enclosure, eigensystem
from cpanalysis.engine.spectra.fields import Field, field_of
from cpanalysis.engine.spectra.krylov_schur import KrylovSchur
from cpanalysis.engine.spectra.operator import Action, Operator, complement, from_matrix, row_by_row, without
from cpanalysis.engine.spectra.polynomial_bound import exact_bound, sampled_bound
from cpanalysis.engine.spectra.powers import Transient, transient
from cpanalysis.engine.spectra.scaling import enclose_entries
from cpanalysis.engine.spectra.spectrum import OperatorSpectrum, Spectrum, multiplicity
from cpanalysis.engine.spectra.symmetric import Curvature, by_cholesky, by_decomposition, by_products
from cpanalysis.engine.spectra.thresholds import DENSE_UP_TO, KRYLOV_FROM, Route, dense_for
