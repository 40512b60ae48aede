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
LOW_TO_HIGH = ("#08306b", "#2171b5", "#9ecae1", "#f7f7f7", "#fdd08a", "#ec7014", "#7f2704")
LIGHT_TO_HEAVY = ("#b4bac3", "#9e9ac8", "#6a51a3", "#3f007d", "#000000")
LITTLE_TO_MUCH = ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725")
