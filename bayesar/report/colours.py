"""Colours that readers with colour blindness can tell apart.

The lines have those of Okabe and Ito's palette, and the maps ColorBrewer's and viridis.
"""

BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
)
#: Tints of the blue, for what is inside an interval and what is outside it.
INSIDE, OUTSIDE = "#A9D0E6", "#E3EFF7"
REFERENCE = "0.45"

CHAINS = (BLUE, ORANGE, GREEN, PURPLE, SKY, VERMILION)
#: Each mark has a dash of its own too, so that it survives printing in grey.
MARKS = ((VERMILION, "-"), ("black", "--"), (GREEN, ":"), (PURPLE, "-."), (ORANGE, (0, (6, 1))))

#: Its middle is yellow, so that a value near zero shows against white paper.
DIVERGING = "RdYlBu_r"
SEQUENTIAL = "viridis"
