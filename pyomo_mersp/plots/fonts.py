"""Fonts for the user's own text, which may be in any script."""

import unicodedata
import warnings
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from pyomo_mersp.data.remarks import DataWarning

_MOST_SHOWN = 12


def columns_taken(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in text)


def families_for(texts: Iterable[str]) -> list[str]:
    """The default font, and then installed ones for the characters that it lacks."""
    from matplotlib import font_manager, rcParams

    families = list(rcParams["font.family"])
    lacking = {letter for text in texts for letter in text if letter.isprintable()}
    for family in families:
        path = font_manager.findfont(font_manager.FontProperties(family=[family]))
        lacking -= _drawn_by(path, lacking)
    for font in _installed_fonts() if lacking else ():
        if lacking and (drawn := _drawn_by(font.fname, lacking)):
            families.append(font.name)
            lacking -= drawn
    if lacking:
        _warn_once(sorted(lacking))
    return families


def _installed_fonts() -> list[Any]:
    """Upright fonts of ordinary weight, also those installed since matplotlib made its list."""
    from matplotlib import font_manager

    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError):  # such as a bitmap font
            manager.addfont(path)
    usable = (
        font
        for font in manager.ttflist
        if font.style == "normal"
        and font.weight in (400, "normal", "regular")
        and not font.name.replace(" ", "").startswith((".", "LastResort"))  # boxes for everything
    )
    return sorted(usable, key=lambda font: ("Sans" not in font.name, font.name))


def _drawn_by(path: str, letters: set[str]) -> set[str]:
    from matplotlib.ft2font import FT2Font

    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))}


def _warn_once(letters: list[str]) -> None:
    shown = "".join(letters[:_MOST_SHOWN]) + "..." * (len(letters) > _MOST_SHOWN)
    warnings.warn(
        f"No installed font has the characters {shown}, so the picture shows boxes for them. "
        "Install a font for their script, such as one of the Noto family.",
        DataWarning,
        stacklevel=5,
    )
    # matplotlib would repeat this for each of them, whenever the figure is drawn or saved.
    codes = "|".join(str(ord(letter)) for letter in letters)
    warnings.filterwarnings("ignore", rf"Glyph ({codes}) |Matplotlib currently does not support")
