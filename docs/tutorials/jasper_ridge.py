"""Tutorial: FaSUn on Jasper Ridge. It writes its pictures into the current folder."""

# %% [markdown]
# # FaSUn on Jasper Ridge
#
# This tutorial runs the paper's method on a real scene, and shows how to tell whether the result
# can be trusted. It needs `pip install '.[datasets,plot,torch]'`, and downloads 4 MB of
# [public data](../data.md) once. The whole script is [jasper_ridge.py](jasper_ridge.py).
#
# ## The scene and the library
#
# Jasper Ridge is an AVIRIS image of a lake, woods, bare ground and a road. Its library has 529
# spectra that were taken from the image, each labelled with one of those four classes. In this
# package the bands come last: an image is `(rows, columns, bands)`, and a library is
# `(spectra, bands)`.

# %%
import numpy as np

import funmix_core as fx
from funmix_core import plot

scene = fx.datasets.fetch_jasper_ridge()
print(scene)

# %% [markdown]
# ## Unmix it
#
# FaSUn explains the image $Y$ by $r$ endmembers, each of which is a convex combination of the
# spectra in the library $D$. It finds the weights $B$ of those combinations and the abundances $A$:
#
# $$
# \underset{B, A}{\min} \; \frac{1}{2} \Vert Y - DBA \Vert_F^2
# $$
#
# The columns of $B$ and of $A$ are non-negative and sum to one. You choose only $r$, which is 4
# here.

# %%
result = fx.fasun(scene.image, scene.library, n_endmembers=4)

print("abundances", result.abundances.shape)
print("weights", result.weights.shape, "of which", np.count_nonzero(result.weights), "are not 0")
print(f"objective {result.objective:.2f}, stopped by: {result.stop_reason}")

# %% [markdown]
# `plot.overview` draws the maps, the endmembers and the quality of the fit. It names an endmember
# after a class if that class has at least 90% of its weight.
# The files have no wavelengths, so the spectra are
# drawn against AVIRIS's channel numbers. Their values are on the scale of the published files,
# which need not be true reflectance.

# %%
colours = plot.Backdrop(scene.image[..., [25, 15, 6]])  # the red, green and blue bands
figure = plot.overview(
    result, scene.library, classes=scene.classes, bands=scene.bands + 1, backdrop=colours
)
figure.savefig("overview.png")

# %% [markdown]
# ![The abundances of road, dirt, tree and water, their spectra, and the residual](overview.png)
#
# The lake, the woods and the road are where the colour image has them. The residual is largest on the
# bright shore, which none of the four endmembers describes.
#
# ## Compare with the reference maps
#
# `class_abundances` sums the abundances by the class of each library spectrum. The published
# reference maps are themselves estimates from this image, so this measures agreement, not accuracy.

# %%
maps = result.class_abundances(scene.classes)
print(f"RMSE {fx.metrics.rmse(scene.reference_abundances, maps):.3f}")
for k, name in enumerate(scene.reference_classes):
    ours, theirs = maps[..., k].mean(), scene.reference_abundances[..., k].mean()
    print(f"{name:6} mean {ours:.2f}, reference {theirs:.2f}")

# %% [markdown]
# There is too much water, and the picture shows where: it is spread thinly over the land. The model
# has no term for shade, so the darkest endmember is used to darken shaded pixels. No warning says so
# here. If you want the fractions of land cover classes, use `cover`, as
# [the next tutorial](cover_and_minerals.md) does.
#
# ## Is the answer unique?
#
# The problem is not convex, and different starts can end in different local minima. `n_init=4` fits
# from four starts and returns the best. It also compares the best fit with those that are equally
# good, meaning that their objective is within 0.5% of it. For each endmember, `disagreement` is the
# largest RMS difference between its abundance map and the matching map of such a fit.

# %%
for r in (4, 6):
    best = fx.fasun(scene.image, scene.library, r, n_init=4)
    print(f"r = {r}: objective {best.objective:.1f}, disagreement {best.disagreement.round(2)}")

plot.abundances(best, classes=scene.classes).savefig("six_endmembers.png")

# %% [markdown]
# ![Six abundance maps, of which four are marked as ambiguous](six_endmembers.png)
#
# With four endmembers, no start found an equally good fit with other maps. Six endmembers fit the
# image better, but the two maps of trees differ by about 0.1 between fits that are equally good.
# The data do not determine how the trees are split, so do not interpret that split. The figure marks
# each map whose disagreement is above 0.02.
#
# A disagreement of zero is not a proof of uniqueness. It is also zero if no other start came within
# 0.5% of the best, and more starts may then find more.
#
# ## Choose a backend
#
# The same call runs on NumPy, PyTorch, JAX and CuPy. By default the work is done by the array
# library of the image, on its device. `backend=` and `device=` move the work elsewhere, and the
# result still comes back in the image's array type.

# %%
on_torch = fx.fasun(scene.image, scene.library, 4, backend="torch", device="cpu")

print(type(on_torch.abundances))
print("The maps agree:", np.allclose(on_torch.abundances, result.abundances, atol=1e-3))

# %% [markdown]
# For an NVIDIA GPU, install a CUDA build of one of the three other libraries, check it, and pass
# `device="cuda"`. With CUDA 13 and PyTorch on Linux, the commands are these;
# [Installation](../install.md#for-a-gpu) has those for JAX, CuPy and CUDA 12.
#
# ```sh
# pip install '.[datasets,plot]' 'torch>=2.11'
# funmix check --backend torch --device cuda
# ```
#
# **The package has never been run on a GPU**, so do not skip the check.
#
# ## Coming from FUnmix
#
# FUnmix, the authors' own package, keeps the bands first, as the paper does. With `band_axis=0`,
# every input and output has that layout.

# %%
Y = scene.image.reshape(-1, 198).T  # (p, n): bands by pixels
D = scene.library.T  # (p, m): bands by library spectra

result = fx.fasun(Y, D, 4, band_axis=0)
A, B, E = result.abundances, result.weights, result.endmembers
print("A", A.shape, "B", B.shape, "E", E.shape)
print(f"objective {0.5 * np.sum((Y - D @ B @ A) ** 2):.2f}")

# %% [markdown]
# | In FUnmix | Here |
# |---|---|
# | `FaSUn().compute_abundances(Y, D, r)`, which returns `A, B` | `fasun(Y, D, r, band_axis=0)` |
# | `SUnShrink(lambd=0.1, hard=False)` | `suns(Y, D, r, sparsity=0.1, band_axis=0)` |
# | `mu1`, `mu2`, `mu3` | `mu`, `mu1`, `mu2` of `PaperADMM` |
# | `TA`, `TB` | `abundance_steps`, `weight_steps` of `PaperADMM` |
# | `T` | `max_iter`, with `tol=0` for exactly that many iterations |
#
# The default solver minimises the paper's objective, but it is not the paper's algorithm, and it
# has no penalty parameters. To run the paper's ADMM, pass `solver="paper"` for its settings for
# simulated scenes, or a `PaperADMM`. The paper takes 10,000 iterations. We take only 200 to save
# time, so it warns, and its objective is still well above the one that we had.

# %%
admm = fx.PaperADMM(mu=400, mu1=20, mu2=1)  # the paper's settings for real scenes
early = fx.fasun(Y, D, 4, band_axis=0, dtype="float32", solver=admm, max_iter=200)
print(f"objective {early.objective:.0f}")

# %% [markdown]
# Do not expect FUnmix's numbers to the last digit, since this ADMM
# [starts and ends differently](../methods.md#the-papers-solver).
#
# ## Where to go next
#
# - [Endmembers and materials](../materials.md) shows how to choose $r$, how to identify the
#   endmembers in a large library, and how to smooth the maps.
# - [Comparing methods](../comparison.md) repeats the paper's experiments with its six baselines.
# - [Objectives and solvers](../methods.md) introduces `suns`, which is called as `fasun` is, and
#   explains both solvers.
#
# The image is from NASA's Jet Propulsion Laboratory, its subset and reference maps are by Zhu, and
# the library is by Borsoi and others; see the [credits](../data.md#files-and-credits).
