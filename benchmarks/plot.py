"""Draws how many times faster than each peer topdot's exact searches are: a line per work, a mark per data set."""

import re
from itertools import cycle
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, StrMethodFormatter

from benchmarks.timing import Row

LEFT_OUT = re.compile("diamond|wedge|`recall`|Client`", re.IGNORECASE)


def caption(row: Row) -> str:
    """Name a comparison without its settings, so that it is the same for every data set."""
    work, peer = (re.split(r";| \(|, timed on|, \d+ levels", text)[0].replace("`", "") for text in (row.work, row.peer))
    return f"{work} — {'Faiss flat or implicit' if peer.startswith(('Faiss flat', 'implicit')) else peer}"


def draw(rows: list[Row], path: Path) -> None:
    rows = [row for row in rows if not LEFT_OUT.search(row.work) and row.peer != "topdot, one thread"]
    captions = list(dict.fromkeys(map(caption, rows)))
    # Text stays text, and the same ratios give the same file.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "topdot", "font.size": 9}):
        figure = Figure((10, 1.4 + 0.26 * len(captions)), layout="constrained")
        axes = figure.subplots()
        for data, marker in zip(dict.fromkeys(row.data for row in rows), cycle("osD^vPX")):
            own = [row for row in rows if row.data == data]
            lines = [captions.index(caption(row)) for row in own]
            axes.plot([row.ratio for row in own], lines, marker, label=data, alpha=0.85, zorder=3)
        axes.axvline(1, color="black", linewidth=1)
        axes.set(xscale="log", xlabel="The peer's time over topdot's: right of the line, topdot is faster")
        axes.set_yticks(range(len(captions)), captions)
        axes.invert_yaxis()
        axes.xaxis.set(major_formatter=StrMethodFormatter("{x:,g}x"), minor_locator=NullLocator())
        axes.grid(color="#e4e4e4")
        figure.legend(loc="outside upper center", ncols=4, frameon=False)
        figure.savefig(path, metadata={"Date": None})
