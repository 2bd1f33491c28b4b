"""The verdict on a tensor's point, in words."""

from cpanalysis.analysis.tensor.diagnosis import Diagnosis
from cpanalysis.fitting.run import Run
from cpanalysis.linear.rates import per_digit
from cpanalysis.linear.verdict import PointKind


def with_rate(rho: float) -> str:
    return f"x* is a minimum. ALS converges to it with factor {rho:.7g}: {per_digit(rho):.3g} sweeps per digit."


def without_rate(kind: PointKind, run: Run, diagnosis: Diagnosis) -> str:
    if diagnosis.diverging:
        return "No rate: components diverge, so the fit is heading for a limit that is not a model of this rank."
    return {
        PointKind.SADDLE: "No rate: this is a saddle point, which ALS leaves. Fit again from another start.",
        PointKind.DEGENERATE: "No rate: the point is degenerate. Besides rescaling there are directions in which "
        "the fit does not change, so the factors are not determined.",
        PointKind.NOT_STATIONARY: f"No rate: the point is not stationary (scale-free gradient "
        f"{run.gradient_norm:.2g}); {run.status.message}.",
    }[kind]
