"""The main job: predict how fast ALS and its accelerations converge, and hold that against real runs."""

import cpanalysis as cpa

tensor = cpa.gallery.paper_tensor(0.7)
analysis = cpa.analyze(tensor, 3)
print(analysis.verdict)
print(f"kappa-bar is {analysis.condition_number:.2f}")

for name in ("als", "saa1-als", "saa2-als", "sor-als"):
    run = analysis.runs[name]
    print(f"{name:9} predicted {run.predicted:.4f}, measured {run.measured:.4f}")

# A rate carries the options that attain it, ready for a fit from any start.
best = analysis.rates["sor-als"]
plain, relaxed = cpa.fit(tensor, 3, "als"), cpa.fit(tensor, 3, best.method, **best.options)
print(f"From a random start ALS takes {plain.iterations} sweeps, and over-relaxed ALS {relaxed.iterations}.")
