"""Colours that colour-blind readers can tell apart: Okabe and Ito's, and three of Paul Tol's."""

BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PINK, INDIGO, WINE = "#56B4E9", "#CC79A7", "#332288", "#882255"
OLIVE, GREY = "#999933", "#777777"
CLASS_COLOURS = (BLUE, ORANGE, GREEN, VERMILION, SKY, PINK, INDIGO, WINE, OLIVE, GREY)
