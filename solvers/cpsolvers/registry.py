"""Every method by name: a pattern, and a line that puts its parts together."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from difflib import get_close_matches
from typing import Any

from cpsolvers.accelerators.anderson import Anderson, Ngmres
from cpsolvers.accelerators.momentum import Bro, LineSearch, Nesterov, NesterovLineSearch
from cpsolvers.accelerators.quasi_newton import Lbfgs, Ncg
from cpsolvers.accelerators.squarem import Squarem
from cpsolvers.accelerators.stationary import Stationary
from cpsolvers.auto import Auto, Compressed, DampedNewton
from cpsolvers.base.descent import SteepestDescent
from cpsolvers.base.imputation import EmAls
from cpsolvers.base.inertial import Her, Ibpg
from cpsolvers.base.multiplicative import Multiplicative
from cpsolvers.base.sweeps import AccurateAls, Als, BlockGradient, Hals, RegularizedAls, Relaxed, Sweep
from cpsolvers.point import BaseMap, Method
from cpsolvers.second_order.damped import GaussNewtonCg, LevenbergMarquardt
from cpsolvers.second_order.dogleg import GaussNewtonDogleg, LbfgsDogleg

SWEEPS: dict[str, Sweep] = {"als": Als(), "hals": Hals(), "ahals": Hals(cycles=5), "bgd": BlockGradient()}
SWEEPS |= {"emals": EmAls(), "mu": Multiplicative()}
BASES: dict[str, BaseMap] = {**SWEEPS, "sd": SteepestDescent(), "qrals": AccurateAls()}
_SWEEP, _BASE = f"({'|'.join(SWEEPS)})", f"({'|'.join(BASES)})"

CONSTANT_DAMPING = 1e-3
"""The default damping of `gn-cg-const`."""


@dataclass(frozen=True)
class Family:
    """Methods whose names follow one pattern. `build` takes the pattern's groups."""

    syntax: str
    pattern: str
    build: Callable[..., Method]
    summary: str
    examples: tuple[str, ...]


def _her(fixed: str, base: str) -> Method:
    # At beta = 1 a gradient step is on the edge of stability, where f creeps down and so never triggers a restart.
    return Her(SWEEPS[base], ceiling=0.9 if base == "bgd" else 1.0, adaptive=not fixed)


def _nesterov(base: BaseMap, restart: Any, weight: Any, delay: str | None, relaxed: str | None) -> Method:
    return Nesterov(base, restart or "rf", weight or "sg", int(delay or 1), bool(relaxed))


_NESTEROV = r"(?:-(r[fgxn]))?(?:-(s[ng1]))?(?:-d(\d+))?(-e)?"

FAMILIES = (
    Family("auto", "auto", Auto, "ALS, compression, then damped Newton steps: the default", ("auto",)),
    Family("als", "als", Als, "alternating least squares", ("als",)),
    Family("qrals", "qrals", AccurateAls, "ALS with accurate (QR) updates; complete data only", ("qrals",)),
    Family("hals, ahals", "(a?hals)", BASES.__getitem__, "hierarchical ALS; A-HALS", ("hals", "ahals")),
    Family("emals", "emals", EmAls, "ALS that fills in the missing entries, as TensorLy's parafac does", ("emals",)),
    Family("mu", "mu", Multiplicative, "multiplicative updates, as in TensorLy's non_negative_parafac", ("mu",)),
    Family("bgd", "bgd", BlockGradient, "a gradient step on each block", ("bgd",)),
    Family("sd", "sd", SteepestDescent, "steepest descent, with a line search or a fixed alpha", ("sd",)),
    Family("reg-als", "reg-als", RegularizedAls, "ALS with a fading ridge penalty", ("reg-als",)),
    Family("sor-SWEEP", f"sor-{_SWEEP}", lambda b: Relaxed(SWEEPS[b]), "over-relaxation of each block", ("sor-als",)),
    Family(
        "her-SWEEP, sher-SWEEP",
        f"(s?)her-{_SWEEP}",
        _her,
        "heuristic extrapolation and restart; the same at fixed beta",
        ("her-als", "her-hals", "her-bgd", "sher-als"),
    ),
    Family("ibpg", "ibpg", Ibpg, "inertial block proximal gradient", ("ibpg",)),
    Family(
        "saaM-BASE, sngmresM-BASE, sngmresrM-BASE",
        rf"(saa|sngmresr?)(\d+)-{_BASE}",
        lambda family, m, b: Stationary(BASES[b], family, int(m)),
        "stationary acceleration with window M; optimal coefficients unless beta is given",
        ("saa1-als", "saa2-als", "sngmres0-als", "sngmres1-als", "sngmresr1-als", "saa1-sd", "sngmresr1-sd"),
    ),
    Family(
        "aaM-BASE",
        rf"aa(\d+|inf)-{_BASE}",
        lambda m, b: Anderson(BASES[b], float(m)),
        "Anderson acceleration with window M, or inf",
        ("aa1-als", "aa10-als", "aainf-als", "aa10-sd"),
    ),
    Family(
        "ngmresM-BASE",
        rf"ngmres(\d+|inf)-{_BASE}",
        lambda m, b: Ngmres(BASES[b], float(m)),
        "nonlinear GMRES with window M, or inf",
        ("ngmres1-als", "ngmres20-als", "ngmresinf-als"),
    ),
    Family(
        "nesterov-BASE[-rf|rg|rx|rn][-sg|sn|s1][-dD][-e]",
        f"nesterov-{_BASE}{_NESTEROV}",
        lambda b, *parts: _nesterov(BASES[b], *parts),
        "Nesterov's extrapolation: restart rule, weight, delay D, relaxed restart",
        ("nesterov-als", "nesterov-als-rg-sn-d2", "nesterov-als-rg-s1-e", "nesterov-als-rx-sn"),
    ),
    Family(
        "nesterov-BASE-ls",
        f"nesterov-{_BASE}-ls",
        lambda b: NesterovLineSearch(BASES[b]),
        "Nesterov's extrapolation with a line search for the weight",
        ("nesterov-als-ls",),
    ),
    Family(
        "nesterov-gd",
        "nesterov-gd",
        lambda: Nesterov(SteepestDescent(), "rn", "sn"),
        "Nesterov's accelerated gradient descent, never restarted",
        ("nesterov-gd",),
    ),
    Family("squarem-BASE", f"squarem-{_BASE}", lambda b: Squarem(BASES[b]), "squared extrapolation", ("squarem-als",)),
    Family("bro-BASE", f"bro-{_BASE}", lambda b: Bro(BASES[b]), "Bro's extrapolation", ("bro-als",)),
    Family("ls-BASE", f"ls-{_BASE}", lambda b: LineSearch(BASES[b]), "a line search along each step", ("ls-als",)),
    Family(
        "ncg[-BASE]",
        f"ncg(?:-{_BASE})?",
        lambda b: Ncg(BASES.get(b)),
        "nonlinear conjugate gradients, plain or preconditioned",
        ("ncg", "ncg-als"),
    ),
    Family(
        "lbfgs[-BASE]",
        f"lbfgs(?:-{_BASE})?",
        lambda b: Lbfgs(BASES.get(b)),
        "L-BFGS with a line search, plain or preconditioned",
        ("lbfgs", "lbfgs-als"),
    ),
    Family("lbfgs-dl", "lbfgs-dl", LbfgsDogleg, "L-BFGS in a dogleg trust region", ("lbfgs-dl",)),
    Family(
        "gn-cg[-const][-diag][-armijo]",
        "gn-cg(-const)?(-diag)?(-armijo)?",
        lambda const, diag, armijo: GaussNewtonCg(CONSTANT_DAMPING if const else None, bool(diag), bool(armijo)),
        "Gauss-Newton with CG: varying or constant damping, by I or the diagonal, Armijo steps",
        ("gn-cg", "gn-cg-const", "gn-cg-diag", "gn-cg-const-diag", "gn-cg-armijo"),
    ),
    Family(
        "gn-dl[-exact]",
        "gn-dl(-exact)?",
        lambda exact: GaussNewtonDogleg(bool(exact)),
        "Gauss-Newton in a dogleg trust region",
        ("gn-dl", "gn-dl-exact"),
    ),
    Family(
        "lm[-exact]",
        "lm(-exact)?",
        lambda exact: LevenbergMarquardt(bool(exact)),
        "Levenberg-Marquardt",
        ("lm", "lm-exact"),
    ),
    Family("newton", "newton", DampedNewton, "damped Gauss-Newton, then the exact Hessian", ("newton",)),
    Family(
        "tucker-METHOD",
        "tucker-(?!saa|sngmres)(.+)",
        lambda name: Compressed(make_method(name)),
        "METHOD on a Tucker core first; complete data only",
        ("tucker-als", "tucker-gn-cg"),
    ),
)


def family_of(name: object) -> tuple[Family, tuple[str, ...]] | None:
    """The family that a name belongs to, and the parts of the name."""
    matches = ((family, re.fullmatch(family.pattern, name.lower())) for family in FAMILIES if isinstance(name, str))
    return next(((family, match.groups()) for family, match in matches if match), None)


def make_method(name: str | Method, /, **options: Any) -> Method:
    """The method of this name for a tensor, or the one given, with `options` in place of its settings."""
    method = name if isinstance(name, Method) else found[0].build(*found[1]) if (found := family_of(name)) else None
    if method is not None:
        return configure(method, str(name), options)
    if re.fullmatch(f"(s?her|sor)-{_BASE}", str(name)):
        raise ValueError(f"method {name!r} does not apply: it needs a block method, one of {', '.join(SWEEPS)}")
    close = get_close_matches(str(name), [example for family in FAMILIES for example in family.examples])
    hint = f"did you mean {' or '.join(close)}? " if close else ""
    raise ValueError(f"unknown method {name!r}; {hint}`cpanalysis methods` lists them all")


def settings_of(method: Any) -> dict[str, Any]:
    """The options that a method and its base accept, with their values."""
    own = {field.name: getattr(method, field.name) for field in fields(method)}
    base = own.pop("base", None)
    return own if base is None else settings_of(base) | own


def configure(method: Any, name: str, options: Mapping[str, Any]) -> Method:
    """Replace settings of a method, or of its base."""
    if not options:
        return method
    known = settings_of(method)
    if unknown := [option for option in options if option not in known]:
        accepted = f"it takes {', '.join(known)}" if known else "it takes none"
        raise ValueError(f"method {name!r} has no option {unknown[0]!r}; {accepted}")
    for option, value in options.items():
        if isinstance(known[option], bool) and not isinstance(value, bool):
            raise ValueError(f"option {option!r} must be true or false, not {value!r}")
    names = {field.name for field in fields(method)}
    own = {option: value for option, value in options.items() if option in names}
    if rest := {option: value for option, value in options.items() if option not in names}:
        own["base"] = configure(method.base, name, rest)
    try:
        return replace(method, **own)
    except TypeError as error:
        raise ValueError(f"method {name!r} cannot use the options {dict(options)}: {error}") from None
