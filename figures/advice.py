"""Every piece of advice for the real tensors, followed from three fresh seeds: does it do what it says?"""

from argparse import ArgumentParser
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

import cpanalysis as cpa
from cpanalysis.report import Table
from real_tensors import MULTIWAY, at_hand, real_tensor
from style import publish

SEEDS = (1000, 2000, 3000)


def pasted(command: str, tensor: NDArray, seed: int) -> Any:
    """The result of a command as the analysis spells it, but for its seed."""
    seeded = SimpleNamespace(**{name: partial(getattr(cpa, name), seed=seed) for name in ("analyze", "multistart")})
    return eval(command, {"cpa": seeded, "tensor": tensor})


def followed(tensor: NDArray, a: cpa.Analysis, seed: int) -> Iterator[tuple[str, bool]]:
    if step := a.next_step:
        result = pasted(step.command, tensor, seed)
        if isinstance(result, cpa.Run):
            yield "a fresh fit reaches the minimum, or a lower one", result.objective <= a.run.objective * (1 + 1e-7)
        else:
            yield "a ridge gives a linear rate", result.rho is not None
    for command in (text.rpartition(": ")[2] for text in a.diagnosis.findings if "cpa.analyze" in text):
        yield "centring or scaling gives a minimum", pasted(command, tensor, seed).point == "minimum"
    if advice := a.advice():
        best, rng = advice.ranking[0], np.random.default_rng(seed)
        near = [factor * (1 + 1e-3 * rng.standard_normal(factor.shape)) for factor in a.factors]
        run = cpa.fit(tensor, None, best.method, near, max_iter=3 * best.iterations + 10, **best.options)
        yield "a refit from 0.1% away arrives, in at most three times the iterations and ten", run.status == "converged"


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 3])
    ranks, results = parser.parse_args().ranks, defaultdict(list)
    for name in at_hand() + at_hand(*MULTIWAY):
        for rank in ranks:
            analysis = cpa.analyze(real_tensor(name), rank)
            for claim, holds in (found for seed in SEEDS for found in followed(real_tensor(name), analysis, seed)):
                results[claim].append(None if holds else f"{name} {rank}")
    rows = [
        [claim, ", ".join(dict.fromkeys(filter(None, cases))), f"{cases.count(None)} of {len(cases)}"]
        for claim, cases in results.items()
    ]
    publish(Table(["advice", "failed on", "held"], rows, 2), "advice")
