"""Whether a file says that it holds something other than the reflectance of the surface."""

import re
from dataclasses import replace

from .._records import Image, decision

_RADIANCE = re.compile(
    r"(?<![a-z])(radiances?|rdn|l1b_rad)(?![a-z])"
    r"|w(atts?)?[\s/.*·(]+c?m.{0,24}(?<![a-z])(sr|ster)"  # a unit, such as uW/cm2/nm/sr
    r"|w(atts?)?[\s/.*·(]+(sr|[nuµ]m).{0,24}c?m\W*2"
    r"|(enmap|desis)[\w-]{0,12}l1[bc]|prs_(l1|l2b)|^level l1[bc]$",  # levels of these sensors
    re.IGNORECASE,
)
_TOP = re.compile(r"(?<![a-z])(toa|rhot|msil1c|l1(tp|gt)|top.of.(the.)?atmos)", re.IGNORECASE)
# A corrected file often keeps the name and the description of the one that it was made from.
_CORRECTED = re.compile(
    r"refl|rfl|corr|flaash|quac|atcor|(?<![a-z])(atm|boa|sr_|rhos|ref(?![a-z])|l2[acds])|_sr\b",
    re.IGNORECASE,
)
_FOLDERS = re.compile(
    r"(?<![^\s{\[(])([a-z]:|\.*)[/\\]\S*[/\\]", re.IGNORECASE
)  # of a path in a text


def with_level(image: Image, *statements: object) -> Image:
    """Record what the first of some texts to speak of it says of the image's level."""
    for text in (_FOLDERS.sub("", str(text)[:2000]) for text in statements if text):
        if any(note["topic"] == "image level" for note in image.decisions):
            break
        radiance, top, corrected = (rule.search(text) for rule in (_RADIANCE, _TOP, _CORRECTED))
        if radiance and not corrected:
            message = f"The image holds radiance, going by '{radiance[0]}' in its file or name."
        elif top and not (corrected and corrected[0].lower() not in ("refl", "ref")):
            message = f"The image is not corrected for the atmosphere, going by '{top[0]}'."
        elif corrected:
            break
        else:
            continue
        notes = (*image.decisions, decision("image level", message, "image_scale"))
        image = replace(image, radiance=bool(radiance and not corrected), decisions=notes)
    return image
