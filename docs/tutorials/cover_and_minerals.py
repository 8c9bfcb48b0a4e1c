"""Tutorial: fractional cover and mineral maps. It writes its pictures into the current folder."""

# %% [markdown]
# # Fractional cover and mineral maps
#
# FaSUn assumes that a few fixed spectra mix to give the whole scene. Real ground often breaks that
# assumption, so the package has two more methods. `cover` estimates the fractions of classes whose
# spectra vary, and `minerals` identifies minerals by their absorption features.
#
# This tutorial needs `pip install '.[datasets,plot]'`, and downloads 6 MB of
# [public data](../data.md) once. The whole script is
# [cover_and_minerals.py](cover_and_minerals.py).
#
# ## Fractional cover at Jasper Ridge
#
# `cover` takes an image, a library with several spectra of each class, and the class of each
# spectrum. Every pixel may use any of the spectra, in any amount of shade. There is nothing to tune.

# %%
import numpy as np

import funmix_core as fx
from funmix_core import plot

scene = fx.datasets.fetch_jasper_ridge()
found = fx.cover(scene.image, scene.library, scene.classes)

print(f"RMSE {fx.metrics.rmse(scene.reference_abundances, found.fractions):.3f}")
for k, name in enumerate(found.classes):
    ours, theirs = found.fractions[..., k].mean(), scene.reference_abundances[..., k].mean()
    print(f"{name:6} mean {ours:.2f}, reference {theirs:.2f}")

colours = plot.Backdrop(scene.image[..., [25, 15, 6]])  # the red, green and blue bands
plot.overview(found, backdrop=colours).savefig("cover.png")

# %% [markdown]
# ![The dominant class, four maps of fractions, the uncertainty and the residual](cover.png)
#
# Shade is part of this model, so little water is left on the land, and the maps are closer to the
# reference than [those of FaSUn](jasper_ridge.md#compare-with-the-reference-maps). Some errors
# remain: the bright shore and the brighter part of the lake get some road. The reference is another
# estimate from the same image. [The guide](../cover.md#error-against-reference-fractions) gives the errors
# against fractions that were measured on the ground, which are larger.
#
# ### How far to trust a pixel
#
# Each fraction has an `uncertainty`, which is the half-width of an interval that holds the true
# fraction about 68% of the time. Here is a pixel at the edge of a wood.

# %%
row, column = 30, 18
for k, name in enumerate(found.classes):
    fraction, half_width = found.fractions[row, column, k], found.uncertainty[row, column, k]
    print(f"{name:6} {fraction:.2f} ± {half_width:.2f}")

# %% [markdown]
# `unmodelled` is 1 where no mixture of the library fits the pixel, so that its fractions mean
# little. Those are the black pixels on the shore in the picture. If many pixels are unmodelled, the
# library lacks a material. To see that, take the water out of the library.

# %%
classes = np.array(scene.classes)
dry = fx.cover(scene.image, scene.library[classes != "water"], classes[classes != "water"])

print(f"unmodelled with the whole library: {found.unmodelled.mean():.1%}")
print(f"unmodelled without water: {dry.unmodelled.mean():.1%}")

# %% [markdown]
# To treat another tile or date in exactly the same way, call `found.apply(other_image)`. If you
# have measured fractions at some places, [pass them as field plots](../cover.md#field-plots) to
# validate and correct the maps.
#
# ## A mineral map of Cuprite
#
# The brightness and slope of a rock's spectrum depend on grain size, coatings and shade more than on
# its minerals. `minerals` therefore removes the continuum, and compares only the absorption features
# with the library's. It needs the wavelengths, and the mineral of each library spectrum. This scene
# is a crop of the AVIRIS image of Cuprite, Nevada, with the 498 spectra of the USGS library.

# %%
cuprite = fx.datasets.fetch_cuprite()
rocks = fx.minerals(cuprite.image, cuprite.library, cuprite.classes, cuprite.wavelengths)

# `best` has the first and second mineral of each pixel, as an index in `classes` or -1 for none.
first = np.append(rocks.classes, "unclassified")[rocks.best[..., 0]]
names, counts = np.unique(first, return_counts=True)
for k in np.argsort(-counts)[:6]:
    print(f"{names[k]:16} {counts[k] / first.size:5.1%} of the pixels")

colours = plot.Backdrop(cuprite.image[..., plot.colour_bands(cuprite.wavelengths)])
plot.overview(rocks, backdrop=colours).savefig("minerals.png")

# %% [markdown]
# ![The mineral map, and the absorption features of the five main minerals](minerals.png)
#
# Check a mineral map by the panels at the bottom. Each compares the mean spectrum of a mineral's
# pixels with the library spectrum that they matched.
#
# - Kaolinite has its doublet at 2160 and 2210 nm, and montmorillonite its single feature at 2210 nm.
#   Both follow the library closely.
# - The pixels of alunite have a second minimum at 2210 nm that the library's alunite lacks. Many of
#   them probably hold some kaolinite too, which the map of the second mineral misses.
# - Halloysite has nearly the features of kaolinite, so read it as "a mineral of the kaolinite
#   group". The speckle between it and alunite lies where the features are weak.
#
# **The percentages count pixels, and the band depth is not an abundance.** Quartz and feldspar have
# no features at these wavelengths, so they go unseen even where they are most of the rock.
# [The guide](../minerals.md#how-often-it-is-right) compares this map with the USGS's, and lists the
# method's limits.
#
# Both images are from NASA's Jet Propulsion Laboratory. The [credits](../data.md#files-and-credits)
# name the makers of the subsets, the reference maps and the libraries.
