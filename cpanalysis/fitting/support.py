"""The combinations of data and options that no method can fit. The manual shows this table."""

from collections.abc import Mapping

UNSUPPORTED: dict[tuple[str, str], str] = {
    ("sparse", "mask"): "a sparse tensor cannot take a mask, since its absent entries are zeros; use a dense array",
    ("sparse", "weights"): "a sparse tensor cannot take weights, since they would be dense; use a dense array",
    ("sparse", "center"): "a sparse tensor cannot take center, since that would fill it; use a dense array",
    ("Dask", "poisson"): "a Dask array cannot take the Poisson loss, which is no contraction; use a sparse array",
    ("complex", "nonnegative"): "a complex model cannot be nonnegative",
    ("complex", "poisson"): "complex data cannot take the Poisson loss, which is for counts",
    ("block terms", "nonnegative"): "a block term model cannot take nonnegative; a CP model can",
    ("block terms", "ridge"): "a block term model cannot take ridge; a CP model can",
    ("block terms", "poisson"): "a block term model cannot take the Poisson loss; a CP model can",
    ("block terms", "fixed_modes"): "a block term model cannot take fixed_modes; a CP model can",
    ("poisson", "center"): "the Poisson loss cannot take center, since centred data are no counts",
    ("poisson", "scale"): "the Poisson loss cannot take scale, since scaled data are no counts; use weights",
    ("poisson", "ridge"): "the Poisson loss cannot take a ridge; its components cannot cancel, so it needs none",
    ("fixed_modes", "ridge"): "fixed_modes cannot take a ridge, which would depend on the scale of the fixed factors",
}


def require_supported(used: Mapping[str, object]) -> None:
    """`used` says for each kind of data and each option whether the problem has it."""
    for (first, second), reason in UNSUPPORTED.items():
        if used[first] and used[second]:
            raise ValueError(reason)
