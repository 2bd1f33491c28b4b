"""Gauss-Newton against ALS on the density-fitting tensor of a chain of water molecules (Singh et al. 2021).

Needs PySCF, which cpanalysis does not depend on: pip install pyscf
"""

import sys

import cpanalysis as cpa

try:
    from pyscf import df, gto, lib
except ImportError:
    sys.exit("This example needs PySCF: pip install pyscf")

WATER = [("O", 0.0, 0.0), ("H", 0.757, 0.587), ("H", -0.757, 0.587)]
molecule = gto.M(atom=[(name, (x, y, 3.0 * k)) for k in range(2) for name, x, y in WATER], basis="sto-3g")
tensor = lib.unpack_tril(df.incore.cholesky_eri(molecule, auxbasis="weigend"))
rank = 4 * molecule.nao

print(f"shape {tensor.shape}, rank {rank}, five seconds each")
for method in ("als", "gn-cg", "lm"):
    run = cpa.fit(tensor, rank, method, max_time=5, max_iter=10**6)
    print(f"{method:6} fitness {1 - run.relative_error:.5f} after {run.iterations} iterations")
