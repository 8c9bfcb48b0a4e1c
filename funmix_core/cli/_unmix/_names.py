"""The names of the files that the command writes."""

COMMON = ("rmse.tif", "overview.png", "summary.json")
OF_A_FIT = ("abundances.tif", "endmembers.csv")
OF_COVER = (
    "fractions.tif",
    "classes.tif",
    "classes.tif.aux.xml",
    "uncertainty.tif",
    "brightness.tif",
    "unmodelled.tif",
)
MINERAL_MAPS = ("minerals.tif", "second_minerals.tif")
OF_MINERALS = (
    *(name + suffix for name in MINERAL_MAPS for suffix in ("", ".aux.xml")),
    *("mineral_depth.tif", "mineral_fit.tif", "minerals.png"),
)
LIBRARY, PLOTS, ZONES, TABLE = "image_library.csv", "plots.png", "zones.csv", "results.csv"
OF_A_SERIES = ("series.csv", "series.png")
KNOWN = (*OF_A_FIT, *OF_COVER, *OF_MINERALS, LIBRARY, PLOTS, ZONES, TABLE, *OF_A_SERIES, *COMMON)
