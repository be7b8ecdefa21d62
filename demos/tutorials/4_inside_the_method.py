# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Inside the method
#
# MS-GFEM, the method for very many subdomains, solves on overlapping subdomains, then corrects
# on a coarse space that local eigenproblems provide. We look at each part, on a checkerboard of
# contrast $10^6$ in a vortex.

# %%
import cdmsgfem as cd

pde = cd.gallery.rotating(n=64, a_min=1e-6, tiles=8)
options = cd.Options(subdomains=25)
solution = cd.solve(pde, options=options)
solution.plot("rotating.png")

# %% [markdown]
# ## The subdomains
#
# A graph partitioner cuts the mesh with no regard to the coefficients.

# %%
inspection = cd.inspect(pde, options=options)
inspection.plot("partition.png")
inspection

# %% [markdown]
# Each piece (3 below) grows by the overlap (2), over which its weight $\chi$ falls to zero, and
# then by the oversampling (1), to the domain $\omega^*$.

# %%
view = inspection.subdomain((0.4, 0.55), eigenvectors=30)
cd.plot(view.zones, "zones.png", title=f"subdomain {view.index}", cmap="Blues")

# %% [markdown]
# ## Eigenfunctions, and the decay of the eigenvalues
#
# After a local solve, the error on $\omega^*$ solves the homogeneous equation. Among such functions
# we seek those that $\chi$ damps least in the energy: $a(\chi\varphi, \chi\psi) =
# \lambda\,a(\varphi, \psi)$. The first few are nearly constant on the tiles of high diffusion, and
# cost almost no energy. After them the eigenvalues decay quickly, so a few vectors are enough.

# %%
view.plot("eigenfunctions.png", show=[0, 1, 2, 4, 9, 19])

# %% [markdown]
# ## What the coarse space buys
#
# It holds each $\chi\varphi$ whose $\lambda$ exceeds a threshold. A lower threshold makes it
# larger, and the iteration shorter.

# %%
variants = {"one level": cd.Options(subdomains=25, coarse_space="none")}
variants |= {f"λ > {t}": cd.Options(subdomains=25, threshold=t) for t in (2, 0.5, 0.1)}
reports = {name: cd.solve(pde, options=variant).report for name, variant in variants.items()}
if pde.mesh.comm.rank == 0:
    for name, report in reports.items():
        print(f"{name:10} {report.coarse_dimension:4} vectors {report.iterations:4} iterations")
