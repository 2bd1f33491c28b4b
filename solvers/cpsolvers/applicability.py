"""Which methods can take which constraints."""

from cpsolvers.accelerators.quasi_newton import Lbfgs, Ncg
from cpsolvers.auto import Compressed
from cpsolvers.base.sweeps import AccurateAls
from cpsolvers.model.constraints import Constraints
from cpsolvers.point import Method
from cpsolvers.second_order.damped import GaussNewtonCg, GaussNewtonSteps
from cpsolvers.second_order.dogleg import LbfgsDogleg

_UNBOUNDED = (AccurateAls, Compressed, GaussNewtonCg, GaussNewtonSteps, LbfgsDogleg)


def refusal(method: Method, name: str, constraints: Constraints) -> str | None:
    """Why the method cannot solve a problem with these constraints, if it cannot."""
    base = getattr(method, "base", None)
    if constraints.nonnegative and (isinstance(method, _UNBOUNDED) or (isinstance(method, Ncg | Lbfgs) and not base)):
        return f"method {name!r} cannot keep the factors nonnegative; use auto, als, hals, ibpg or an accelerator"
    if constraints.ridge and isinstance(method, AccurateAls):
        return f"method {name!r} cannot take a ridge; use als in place of qrals"
    return base and refusal(base, name, constraints)
