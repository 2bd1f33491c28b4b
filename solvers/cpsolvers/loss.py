"""What a loss is, the table of losses by name, and least squares.

The objective is f = sum(w value(model, seen)) / sum(w size(seen)), over the observed entries with their weights w.
The divisor gives f a curvature of about 1 at a model that fits, whatever the loss and the units of the data.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from cpsolvers.arrays import Array
from cpsolvers.requirements import require

Reserve = Callable[[int, str], object]
"""Is told the bytes and the purpose of a copy before it is made, and may refuse it by raising."""


class Loss(ABC):
    """The loss of one entry, in the tensor's own units, and all that depends on the choice of it.

    A new loss derives from `EntrywiseLoss`, which builds the equations and the Hessian from the three functions here.
    """

    name: str
    """What the user gives as `loss`."""
    title: str
    """Its name in a sentence, without the article."""
    summary: str
    """What it is for, in a few words that follow its name."""
    measure = "deviance"
    """What a fit is judged by. The deviance is twice the sum of the losses of the entries."""

    is_least_squares = False
    """Whether the theory of least squares applies: normal equations, limit models and core consistency."""
    is_nonnegative = False
    """Whether it is defined only for a nonnegative model, so that every mode is constrained."""
    has_multiplicative_update = False
    """Whether the equations of its blocks offer `pull_and_push`."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    @abstractmethod
    def value(self, model: Array, seen: Array) -> Array:
        """The loss of each entry. It is convex in the model, and zero where that equals the data."""

    @abstractmethod
    def slope(self, model: Array, seen: Array) -> Array:
        """Its derivative in the model."""

    @abstractmethod
    def curvature(self, model: Array, seen: Array) -> Array:
        """Its second derivative."""

    @abstractmethod
    def objective(self, squares: Any, reserve: Reserve) -> Any:
        """The `TensorData` that gives f, its block equations and its Hessian, from that of least squares."""

    @property
    def measure_title(self) -> str:
        """The measure, in words that tell which loss it belongs to."""
        return f"{self.title.removesuffix(' loss')} {self.measure}"

    @property
    def refuses(self) -> Mapping[str, str]:
        """The kinds of data and the options that it cannot take, each with the message that says so."""
        return {}

    @property
    def rivals(self) -> Mapping[str, str]:
        """The base maps that other libraries run for this loss, each as the subject of a sentence."""
        return {}

    def size(self, seen: Array) -> Array:
        """The share of each entry in the divisor of f."""
        return self.curvature(seen, seen) * np.abs(seen) ** 2

    def expected_curvature(self, model: Array, seen: Array) -> Array:
        """The mean of the curvature under the noise. By default all entries are taken to have the same noise."""
        return np.full(model.shape, np.mean(self.curvature(model, seen)))

    def held_out(self, model: Array, seen: Array, mean: float) -> Array:
        """The deviance of entries that the model was not fitted to, in a tensor whose entries have this mean."""
        return 2 * self.value(model, seen)

    def memory(self, shape: Sequence[int], rank: int) -> int:
        """The bytes that the Hessian takes when the entries do not count equally."""
        pairs = sum(size * other for mode, size in enumerate(shape) for other in shape[:mode])
        return 16 * rank**2 * pairs


LOSSES: dict[str, Loss] = {}
LossClass = TypeVar("LossClass", bound=type[Loss])


def register_loss(kind: LossClass) -> LossClass:
    """A class decorator that makes a loss known by its name."""
    LOSSES[kind.name] = kind()
    return kind


def loss_named(name: object) -> Loss:
    """The loss of this name, or the one given."""
    if isinstance(name, Loss):
        return name
    is_known = isinstance(name, str) and name.lower() in LOSSES
    require(is_known, "loss", " or ".join(map(repr, LOSSES)), name)
    return LOSSES[str(name).lower()]


@register_loss
class Squares(Loss):
    """Half the squared error. Its equations are the normal equations of `cpsolvers.data`."""

    name = "squares"
    title = "least-squares loss"
    summary = "for Gaussian noise"
    measure = "relative error"
    measure_title = "relative error"
    is_least_squares = True
    has_multiplicative_update = True

    def value(self, model: Array, seen: Array) -> Array:
        return np.abs(model - seen) ** 2 / 2

    def slope(self, model: Array, seen: Array) -> Array:
        return model - seen

    def curvature(self, model: Array, seen: Array) -> Array:
        return np.ones(model.shape)

    def objective(self, squares: Any, reserve: Reserve) -> Any:
        return squares


SQUARES = LOSSES["squares"]
