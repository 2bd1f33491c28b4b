"""`like=`: posing a problem, and choosing its sweep, as a call of another library's function would."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cpanalysis.interop import as_model, is_estimator, with_weights_last
from cpanalysis.tensor.intake import Sourced, take_in
from cpanalysis.tensor.libraries import FUNCTIONS, Fate, Like, why_not
from cpanalysis.tensor.options import GivenOptions
from cpanalysis.tensor.posing import PosedProblem, is_rank, names_a_kind, pose
from cpsolvers.engine import Sweep


def pose_for(
    verb: str,
    tensor: Any,
    rank: Any,
    init: Any,
    problem: GivenOptions,
    base: str | Sweep,
    like: str | None,
    keywords: Mapping[str, Any],
) -> tuple[PosedProblem, str | Sweep]:
    """The problem and the base map that the arguments of the entry point `verb` stand for. `rank` may be a model."""
    is_a_fit = False
    if not is_rank(rank):
        if init is not None:
            raise ValueError("give either a model, or a rank with its init, not a model and an init")
        is_a_fit = not isinstance(rank, list | tuple)  # bare factors may be a mere start
        init = as_model(rank) if names_a_kind(rank) else rank
        rank = None

    problem = {name: value for name, value in problem.items() if value is not None}
    if like is None and is_estimator(init) and base == "als":
        like, own = _call_of(init)
        mask = own.pop("mask", None)
        problem = problem if mask is None else {"mask": mask} | problem
        if "fixed_modes" in problem:
            del own["fixed_modes"]
        keywords = own | dict(keywords)
    if like is not None:
        posed = _pose_like(tensor, rank, init, problem, base, like, keywords)
        assert posed.like is not None
        return posed, posed.like.sweep(posed.problem)

    for name in keywords:
        owners = [key for key, function in FUNCTIONS.items() if name in function.keywords]
        hint = f"; it needs like=, such as like={owners[0]!r}" if owners else ""
        raise TypeError(f"{verb}() got an unexpected keyword argument {name!r}{hint}")
    return pose(tensor, rank, init, problem, is_a_fit=is_a_fit), base


def _call_of(estimator: Any) -> tuple[str | None, dict[str, Any]]:
    """The function that an estimator wraps, if we know it, and the keywords that it passes on."""
    classes = [cls.__name__ for cls in type(estimator).__mro__]
    for function in FUNCTIONS.values():
        if function.estimator in classes:
            names = function.keywords.keys() & vars(estimator).keys() - {"init"}
            return function.key, {name: getattr(estimator, name) for name in sorted(names)}
    as_model(estimator)  # It may not be fitted, or not hold a CP model.
    raise ValueError(f"we do not know the iteration of a {classes[0]}; give its decomposition_ as the model")


def _pose_like(
    tensor: Any, rank: Any, init: Any, problem: GivenOptions, base: str | Sweep, text: str, keywords: Mapping[str, Any]
) -> PosedProblem:
    """Of our own options, only those that the function has too can go with it."""
    ours = dict(problem)
    fixed = {"fixed_modes": ours.pop("fixed_modes")} if "fixed_modes" in ours else {}
    like = Like.of(text, **keywords, **fixed)
    function = like.function
    if base != "als":
        raise ValueError("give either like or base, not both: like sets the iteration")
    for name in ours:
        if name not in function.keywords or function.keywords[name].fate is not Fate.SHARED:
            raise ValueError(f"like={function.key!r} cannot take {name}: it sets the problem by its own keywords")

    array, source, _ = take_in(tensor, ours.get("mask"), None)
    options = like.options(len(array.shape)) | ours
    if not (init is None or names_a_kind(init)):
        init = with_weights_last(init)
    posed = pose(array if source is None else Sourced(array, source), rank, init, options)
    obstacle = why_not(function, posed.problem)
    if obstacle:
        raise ValueError(f"{function.title} {obstacle}")
    if posed.options.ridge:
        posed = posed.under(ridge=posed.options.ridge / posed.problem.curvature_unit)
    return replace(posed, like=like)
