"""Where the panels of a system go. All lengths are in inches.

They are placed by hand. Matplotlib's layout leaves gaps around axes of a fixed shape, takes
seconds for dozens, and would move them from frame to frame.
"""

import math
from typing import Any

import numpy as np

from mpc_fenicsx.results.sections import Section

SIDE = 2.4  # Of a square domain. Others get the same area, within the next two limits.
WIDEST, TALLEST = 5.2, 3.6
NARROWEST = 0.6  # Room for three rows of arrows, and for ticks. A thinner domain is stretched.
LINE = (4.2, 1.8)  # A panel of a 1D problem.
LEFT, RIGHT, BELOW, ABOVE = 0.7, 0.95, 0.5, 0.4  # For the labels, the colour bar and the title.
TITLE_LINE = 0.2  # In 3D the title has one more.
BAR_GAP, BAR_WIDTH = 0.08, 0.12
PAGE = 16 / 9  # The width to height that many panels come near to, as on a screen.


class Tiles:
    """Rows of `count` groups, each of `group` panels side by side.

    Attributes:
        panel: The width and height of one panel's axes.
        size: Of all rows together, with their labels.
    """

    def __init__(self, section: Section, count: int, group: int) -> None:
        self.panel = width, height = _panel(section)
        above = ABOVE + TITLE_LINE * (section.dimension == 3)
        self._tile = LEFT + width + RIGHT, BELOW + height + above

        def misfit(groups: int) -> float:
            rows = math.ceil(count / groups)
            shape = group * groups * self._tile[0] / (rows * self._tile[1])
            return abs(math.log(shape / PAGE)) + math.log(rows * groups / count)

        self._columns = group * min(range(1, count + 1), key=misfit)
        self._rows = math.ceil(group * count / self._columns)
        self.size = self._columns * self._tile[0], self._rows * self._tile[1]

    def axes(self, figure: Any, number: int) -> Any:
        """Of a panel, counted along the rows. The rows are centred, and fill `figure`'s height."""
        row, column = divmod(number, self._columns)
        room = np.array([figure.bbox.width / figure.dpi, self.size[1]])
        left = (room[0] - self.size[0]) / 2 + column * self._tile[0] + LEFT
        bottom = (self._rows - 1 - row) * self._tile[1] + BELOW
        return figure.add_axes(tuple(np.ravel([(left, bottom), self.panel] / room)))

    def bar(self, axes: Any) -> Any:
        """Axes for a colour bar, as high as the panel."""
        return axes.inset_axes((1 + BAR_GAP / self.panel[0], 0, BAR_WIDTH / self.panel[0], 1))


def _panel(section: Section) -> tuple[float, float]:
    if section.dimension == 1:
        return LINE
    extents = np.ptp(section.points, axis=(0, 1))
    scale = min(SIDE / np.sqrt(extents.prod()), WIDEST / extents[0], TALLEST / extents[1])
    width, height = np.maximum(scale * extents, NARROWEST)
    return width, height
