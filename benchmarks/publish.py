"""Rewrite the tables and the plot of docs/performance.md from the results that --save kept."""

import json
import re
from pathlib import Path

from harness import RESULTS, TABLE_HEAD, Row, require

DOCS = Path(__file__).parents[1] / "docs"


def plot(rows: list[Row]) -> None:
    figure = require("matplotlib.figure", "matplotlib").Figure(
        figsize=(9, 0.9 + 0.25 * len(rows)), layout="constrained"
    )
    axes = figure.subplots()
    places = range(len(rows))
    axes.barh(places, [row.ratio - 1 for row in rows], left=1, color="#3b7dbf", height=0.7)
    for place, row in enumerate(rows):
        axes.text(1.08 * max(row.ratio, row.target or 0), place, f"{row.ratio:.3g}×", va="center")
    aimed = [(row.target, place) for place, row in enumerate(rows) if row.target]
    axes.plot(*zip(*aimed, strict=True), "|", color="#d95f02", ms=12, mew=2, label="target")
    axes.set_yticks(
        places, [f"{row.work} vs {row.against}".replace("`", "") for row in rows], fontsize=8
    )
    axes.set(xscale="log", xlabel="times as fast (CPU)", ylim=(len(rows) - 0.4, -0.6))
    axes.margins(x=0.12)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower right", frameon=False)
    figure.savefig(DOCS / "performance.png", dpi=110)


def main() -> None:
    page, speedups = DOCS / "performance.md", []

    def table(match: re.Match[str]) -> str:
        record = json.loads((RESULTS / f"{match[1]}.json").read_text(encoding="utf-8"))
        rows = [Row(**row) for row in record["rows"]]
        speedups.extend(row for row in rows if row.is_speedup and row.target)
        lines = [TABLE_HEAD, *(row.markdown() for row in rows), "", f"{record['machine']}."]
        return "\n".join([f"<!-- {match[1]} -->", "", *lines, "", "<!-- end -->"])

    text = page.read_text(encoding="utf-8")
    page.write_text(re.sub(r"<!-- (\w+) -->.*?<!-- end -->", table, text, flags=re.S), "utf-8")
    plot(speedups)


if __name__ == "__main__":
    main()
