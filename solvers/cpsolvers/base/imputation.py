"""ALS that fills in the missing entries, as TensorLy's `parafac` does when it is given a mask."""

from dataclasses import dataclass

from cpsolvers.base.sweeps import Als
from cpsolvers.model.curvature import Hessian
from cpsolvers.model.problem import BlockEquations, ModelPoint
from cpsolvers.model.splitting import Splitting
from cpsolvers.requirements import LEAST_SQUARES


@dataclass(frozen=True)
class EmAls(Als):
    """Fill the missing entries from the model once, then sweep over the complete tensor (Tomasi and Bro 2005).

    This is the EM algorithm. Its P is the block lower triangle of the Hessian of that complete problem.

    Attributes:
        order: The order of the modes, as for `Als`.
        balance: Whether it balances the factors under a ridge, as for `Als`.

    Example:
        >>> tensor = cpa.gallery.random_cp((4, 4, 4), 1)
        >>> tensor[0, 0, 0] = np.nan
        >>> cpa.fit(tensor, 1, cpsolvers.EmAls()).status == "converged"
        True
    """

    requires = (LEAST_SQUARES,)

    @property
    def name(self) -> str:
        return self._named("emals")

    @property
    def title(self) -> str:  # type: ignore[override]
        return self._described("Imputing ALS")

    @property
    def words(self) -> str:
        return self._described("ALS that fills in missing entries")

    def equations(self, start: ModelPoint) -> BlockEquations:
        return start.problem.imputed(start.factors).equations

    def derivative(self, hessian: Hessian) -> Splitting:
        return Splitting(hessian, majorant=hessian.imputed())
