"""The iterations other than ALS with which the usual libraries fit a problem."""

from cpsolvers import Multiplicative
from cpsolvers.engine import Problem


def library_sweeps(problem: Problem) -> dict[str, str]:
    """The names of those that fit this very problem, each with the subject of a sentence that says who runs it."""
    loss = problem.data.loss
    found = dict(loss.rivals)
    if not loss.is_least_squares or problem.data.weights is not None:
        return found
    if problem.constraints.ridge or problem.structure.shared_modes:
        return found
    if problem.data.missing and not problem.constraints.nonnegative:
        found["emals"] = "TensorLy's parafac, which fills in the missing entries (emals),"
    if not Multiplicative().unmet(problem):
        found["mu"] = "TensorLy's non_negative_parafac, which uses multiplicative updates (mu),"
    return found
