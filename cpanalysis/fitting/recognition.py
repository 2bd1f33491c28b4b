"""Whether another tool's model was fitted under nonnegativity, which its file or object does not say."""

import numpy as np

from cpanalysis.tensors.curvature import STATIONARY
from cpsolvers.engine import ModelPoint

# An entry below this share of its component's largest has been clipped, or is on its way to zero.
_CLIPPED = 1e-8


def nonnegative_modes(point: ModelPoint, *, is_a_fit: bool) -> tuple[int, ...]:
    """The modes that look constrained, at a point of the unconstrained problem.

    Positive factors alone suffice if the model `is_a_fit`. Otherwise they may be a mere start, and must also show
    zeros, or a gradient that is large where they are small.
    """
    structure = point.problem.structure
    if structure.is_complex or structure.shared_modes or not point.gradient_norm > STATIONARY:
        return ()
    modes = tuple(mode for mode, block in enumerate(point.blocks) if block.min() >= 0)
    clipped = tuple(n for n in modes if (point.blocks[n].min(axis=1) < _CLIPPED * point.blocks[n].max(axis=1)).any())
    if len(modes) < structure.order:
        return clipped
    x, gradient = point.x, point.gradient
    is_complementary = np.mean((x * gradient) ** 2) < 0.3 * np.mean(x**2) * np.mean(gradient**2)
    return modes if is_a_fit or clipped or is_complementary else ()
