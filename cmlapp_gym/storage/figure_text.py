"""Make matplotlib treat users' text as text, in any script that an installed font covers."""

from functools import cache
from typing import Any

from cmlapp_gym.storage.safe_text import printable

_WIDE_FONTS = (
    "Noto Sans CJK JP",
    "Hiragino Sans",
    "PingFang SC",
    "Yu Gothic",
    "Microsoft YaHei",
    "Malgun Gothic",
    "WenQuanYi Zen Hei",
    "Arial Unicode MS",
)


@cache
def text_style() -> dict[Any, Any]:
    """Settings for ``matplotlib.rc_context``."""
    from matplotlib.font_manager import fontManager

    installed = {font.name for font in fontManager.ttflist}
    families = ["DejaVu Sans", *(font for font in _WIDE_FONTS if font in installed), "sans-serif"]
    return {"font.family": families, "text.parse_math": False, "text.usetex": False}


def label(name: str, longest: int = 22) -> str:
    """A name cut in the middle, since similar products often differ at the end."""
    name = printable(name)
    return name if len(name) <= longest else f"{name[: longest - 8]}…{name[-7:]}"
