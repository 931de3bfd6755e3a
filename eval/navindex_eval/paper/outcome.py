"""What an experiment returns, as a table and as a picture."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Panel:
    """Curves over one axis. `measured` are drawn with markers, and `references` dashed."""

    title: str
    x_label: str
    y_label: str
    x: Sequence[float]
    measured: dict[str, list[float]]
    references: dict[str, list[float]] = field(default_factory=dict)
    log_x: bool = False
    log_y: bool = False


def as_text(panels: list[Panel]) -> str:
    """One table for each panel, with a row for each curve."""
    lines = []
    for panel in panels:
        rows = {panel.x_label: panel.x, **panel.measured, **panel.references}
        width = max(map(len, rows))
        lines.append(f"{panel.title}: {panel.y_label}")
        lines += [f"  {name:<{width}}" + "".join(f"{value:>11.4g}" for value in row) for name, row in rows.items()]
    return "\n".join(lines)


def draw(panels: list[Panel], path: Path) -> None:
    """Save the panels side by side."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.6 * len(panels), 4.4), layout="constrained")
    for panel, axes in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        for marker, (name, values) in zip("osD^vx", panel.measured.items(), strict=False):
            axes.plot(panel.x, values, marker=marker, fillstyle="none", label=name)
        for style, (name, values) in zip(("--", ":", "-."), panel.references.items(), strict=False):
            axes.plot(panel.x, values, style, color="0.25", label=name)
        axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
        axes.set(xscale="log" if panel.log_x else "linear", yscale="log" if panel.log_y else "linear")
        axes.set_xticks(panel.x, [f"{value:g}" for value in panel.x])
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.25)
        axes.legend(fontsize="small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.16), frameon=False)
    figure.savefig(path, dpi=80, metadata={"Software": None})
