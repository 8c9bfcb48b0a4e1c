"""Tutorial: from training polygons to zonal statistics. It writes into the current folder."""

# %% [markdown]
# # From training polygons to zonal statistics
#
# This tutorial uses only the `funmix` command. It starts from two satellite images and a few
# polygons, and ends with a table of the green vegetation, dry vegetation, soil and water in each
# field on each date. It needs `pip install '.[io,plot]'`, and no download. The script
# [polygons_to_zones.py](polygons_to_zones.py) runs all of its commands.

# %% tags=["hidden"]
import csv
import shlex
import subprocess
import sys
from pathlib import Path


def shell(command: str) -> None:
    """Run a command of the tutorial on any system, and print its output."""
    program, *words = shlex.split(command.replace("\\\n", ""))
    if program == "head":
        lines = Path(words[-1]).read_text("utf-8-sig").splitlines()
        print("\n".join(lines[: int(words[1])]))
        return
    if program == "funmix":
        words = ["-m", "funmix_core", *words]
    else:
        words[0] = str(Path(__file__).with_name(words[0]))
    done = subprocess.run(
        [sys.executable, *words], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    print(done.stdout)
    done.check_returncode()


# %% [markdown]
# ## The files that go in
#
# Copy [make_farm.py](make_farm.py) into an empty folder and run it. It generates a farm with six
# fields and a pond. The scene is much cleaner than a real one, so it shows the workflow, but says
# nothing about [the accuracy to expect](../cover.md#error-against-reference-fractions).

# %%
shell("python make_farm.py")

# %% [markdown]
# | File | Content | In your own project |
# |---|---|---|
# | `S2_2024-05-10.tif`, `S2_2024-07-19.tif` | Surface reflectance in ten Sentinel-2 bands | Any [image or sensor product](../files.md), with the date in its name |
# | `training.gpkg` | Four polygons, with the attribute `class` | Draw them well inside pure patches of each class, on the first image |
# | `fields.gpkg` | Six polygons, with the attribute `name` | The zones that you want figures for |
# | `SCL_2024-05-10.tif`, `SCL_2024-07-19.tif` | Sentinel-2's scene classification, which marks clouds | Optional; a whole product brings its own mask |
# | `plots.csv` | The cover that was measured at 30 points in May | Optional |
#
# The vector files may be in any coordinate reference system. The table of plots has a column of
# percentages for each class.

# %%
shell("head -n 3 plots.csv")

# %% [markdown]
# ## Check how they are read
#
# `funmix inspect` reads the files as `funmix unmix` will, and changes nothing. Check that the
# reflectance lies between 0 and 1, and that each class gets pixels. Every choice that the command
# makes is followed, in brackets, by the flag that bears on it.

# %%
shell("funmix inspect S2_2024-05-10.tif training.gpkg")

# %% [markdown]
# This image declares its scale. If you have stacked Sentinel-2 bands yourself, the stack may not.
# Then add `--image-scale 10000`. Only for products since 2022, also add `--image-offset -0.1`.
#
# ## Unmix
#
# The images come first, and the training polygons last. The first image gives the training spectra
# and the spectra of the plots, so put the date of your field work first. Each mask goes with the
# image of the same date. In the scene classification, 3 is cloud shadow and 8 to 10 are clouds, and
# `--invert-mask` leaves those pixels out.

# %%
shell(r"""
funmix unmix S2_2024-05-10.tif S2_2024-07-19.tif training.gpkg -o results \
    --zones fields.gpkg --plots plots.csv \
    --mask SCL_2024-05-10.tif --mask SCL_2024-07-19.tif --mask-values 3,8-10 --invert-mask
""")

# %% [markdown]
# For each date, the report gives the mean fraction of each class. Look at the unmodelled pixels too.
# If there are more than a few per cent, a class is missing or a cloud was not masked. The reverse
# does not hold, since with few bands almost any pixel fits. So also look at the uncertainty, and at
# the spectra of each class in the figure: an impure polygon makes its class too common.
#
# ## The files that come out

# %% tags=["hidden"]
for path in sorted(Path("results").iterdir()):
    inner = sorted(child.name for child in path.iterdir()) if path.is_dir() else []
    print(path.as_posix() + "/" * path.is_dir(), *inner, sep="  ")

# %% [markdown]
# Each date has a folder of GeoTIFFs on the grid of its image. `fractions.tif` has a named band for
# each class, and `classes.tif` has the dominant class with a colour table. `overview.png` shows them
# at a glance. This is July, in which the cloud and its shadow are grey.
#
# ![The dominant class, the fractions and the training spectra in July](results/2024-07-19/overview.png)
#
# `plots.png` compares the estimates with the field plots. Each plot is estimated without its own
# measurement.
#
# ![Estimated against measured fractions of each class](results/plots.png)
#
# ## The table of zones
#
# `zones.csv` has a row for each field and date. These are some of its columns.

# %% tags=["hidden"]
with open("results/zones.csv", encoding="utf-8-sig", newline="") as file:
    rows = list(csv.DictReader(file))
print(f"{'name':9}{'date':11}pixels_used pixels_left_out green vegetation_fraction soil_fraction")
for row in rows:
    counts = f"{row['pixels_used']:>11} {row['pixels_left_out']:>15}"
    green, soil = float(row["green vegetation_fraction"]), float(row["soil_fraction"])
    print(f"{row['name']:9}{row['date']:11}{counts} {green:25.2f} {soil:13.2f}")

# %% [markdown]
# The wheat has ripened by July, and the maize has closed its canopy. The cloud hides part of the
# maize, so its figures for July describe only the pixels that were used. The table also has each
# class's area in square metres, in columns such as `soil_area_m2`. To map it in a GIS, filter it by
# `date`, and join it to the fields by `fid` or `name`. `series.png` draws the mean fractions of the whole image over time.
#
# ## Where to go next
#
# - [Polygons, plots, zones and dates](../gis.md) gives the rules for each input, and the same
#   workflow in Python.
# - [The command](../command.md) describes every output file.
# - [Fractional cover](../cover.md) explains the method and its limits. With so few bands, its errors
#   on real ground are large, and field plots can lower them a great deal.
