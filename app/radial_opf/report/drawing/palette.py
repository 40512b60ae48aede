"""Colours that stay apart under colour blindness: Okabe and Ito's set, and ColorBrewer's and viridis's ramps.

No meaning rests on colour alone. Width, shape or a label repeats it.
"""

INK = "#1c2430"
GREY = "#8a939e"
PALE = "#d9dde3"
BLUE = "#0072b2"
SKY = "#56b4e9"
ORANGE = "#e69f00"
VERMILION = "#d55e00"
GREEN = "#009e73"
PINK = "#cc79a7"
SERIES = (BLUE, ORANGE, GREEN, PINK, SKY, VERMILION)
PHASE_COLOURS = (BLUE, ORANGE, GREEN)
SILVER = "#b4bac3"
LOW_TO_HIGH = ("#08306b", "#2171b5", "#9ecae1", "#f7f7f7", "#fdd08a", "#ec7014", "#7f2704")
LIGHT_TO_HEAVY = (SILVER, "#9e9ac8", "#6a51a3", "#3f007d", "#000000")
LITTLE_TO_MUCH = ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725")


def is_dark(colour: str) -> bool:
    """Whether white letters read better on it than black, by the luma of ITU-R BT.601."""
    red, green, blue = bytes.fromhex(colour.removeprefix("#"))
    return 0.299 * red + 0.587 * green + 0.114 * blue < 128
