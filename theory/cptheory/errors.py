"""The two ways in which a well-posed question can go without an answer."""


class HypothesisError(ValueError):
    """A theorem does not apply. The message names the hypothesis that failed."""


class ConvergenceError(RuntimeError):
    """An iterative eigensolver did not converge, so there is no number to report."""
