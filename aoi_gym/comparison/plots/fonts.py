"""Finding an installed font for letters that the usual one lacks, such as Chinese ones."""

import contextlib
import functools
import warnings
from collections.abc import Iterator, Sequence

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from aoi_gym.errors import AoIGymWarning

_warned: set[str] = set()


def add_fallbacks(texts: Sequence[Text]) -> None:
    """Warn once about a letter that no font has."""
    families: dict[str, None] = {}
    lacking = set()
    for text in texts:
        letters = {sign for sign in text.get_text() if not sign.isascii() and sign.isprintable()}
        own = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
        for letter in sorted(sign for sign in letters if not own.get_char_index(ord(sign))):
            if family := _family_with(letter):
                families[family] = None
            else:
                lacking.add(letter)
    for text in texts if families else ():
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))
    if lacking - _warned:
        _warned.update(lacking)
        warnings.warn(
            f"no installed font has {''.join(sorted(lacking)[:10])!r}, so figures show boxes; "
            "install a font for that script, such as one of the Noto family",
            AoIGymWarning,
            stacklevel=2,
        )


@functools.cache
def _family_with(letter: str) -> str | None:
    return next((name for name, font in _fonts() if font.get_char_index(ord(letter))), None)


def _fonts() -> Iterator[tuple[str, FT2Font]]:
    for name, path in _regular_fonts():
        with contextlib.suppress(OSError, RuntimeError):
            yield name, FT2Font(path)


@functools.cache
def _regular_fonts() -> list[tuple[str, str]]:
    """One file of each family, with sans serif first."""
    manager = font_manager.fontManager
    # Matplotlib keeps its list on disk, and misses fonts that were installed since.
    for path in sorted({*font_manager.findSystemFonts()} - {e.fname for e in manager.ttflist}):
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    paths: dict[str, str] = {}
    for entry in manager.ttflist:
        # The "last resort" font has a box for every letter.
        is_real = not entry.name.replace(" ", "").startswith(("LastResort", "."))
        if is_real and entry.style == "normal" and entry.weight in (400, "normal"):
            paths.setdefault(entry.name, entry.fname)
    return sorted(paths.items(), key=lambda font: ("Sans" not in font[0], "Mono" in font[0], font))
