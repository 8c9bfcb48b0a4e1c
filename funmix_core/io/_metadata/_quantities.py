"""The quantities that a product holds on the same bands, known by the names of its layers."""

import re
from collections.abc import Sequence

from ..._call._labels._band_names import BARE, MEASURED, NUMBERED

# Among several quantities on the same bands: those never to take, and those to take first.
_BESIDE = r"unc|std|sd|err|sigma|var|count|rhot|toa|rad|l[tuw](?![a-z])"
_SURFACE = r"rhos|sr|boa|surf|refl|rfl"


def quantities(names: Sequence[str]) -> dict[str, list[int]]:
    """Group names such as rhos_490 and rhot_490 by what they measure, if a band comes twice."""
    groups, bands = dict[str, list[int]](), []
    for k, name in enumerate(names):
        found = MEASURED.search(name[:200]) or NUMBERED.search(name[:200])
        if found := found or BARE.fullmatch(name[:200]):
            rest = (
                re.sub(r"(?i)(b|band)?[ _-]?0*$", "", name[: found.start(1)]) + name[found.end() :]
            )
            groups.setdefault(rest.strip("_ "), []).append(k)
            bands.append(found[1].lower())
    twice = len(bands) - len(set(bands)) > 1 and min(map(len, groups.values())) > 1
    return groups if twice and len(groups) > 1 else {}


def surface_among(stems: Sequence[str]) -> str | None:
    """Return the one quantity that can be surface reflectance, if only one can."""
    left = [stem for stem in stems if not re.search(f"(?<![a-z])({_BESIDE})", stem, re.I)]
    left = [stem for stem in left if re.search(f"(?<![a-z])({_SURFACE})", stem, re.I)] or left
    return left[0] if len(left) == 1 else None
