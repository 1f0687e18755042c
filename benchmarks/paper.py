"""The three examples of Chen, Pi, Xu and Zhang at full size: python benchmarks/paper.py [--out DIR]

Prints the table of Example 1, and draws all three.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import ehdg_codegen as ehdg

PIXELS = 500
DPI = 100
# Where each figure's last column crosses the layers: y, and the ends along x.
CUTS = {"example2": [(0.5, 0.59, 0.65), (1 / 3, 0.74, 0.80), (0.5, 0.72, 0.78)], "example3": [(0.6, 0.97, 1)] * 3}


def layered_solution(members: dict[str, np.ndarray], j: int, points: np.ndarray) -> np.ndarray:
    """The exact u of a member of Example 2, at the final time."""
    (x, y), (c, r2, x0, y0) = points.T, (members[name][j] for name in ("c0", "r2", "x0", "y0"))
    step = 0.5 + np.arctan(2 * np.sqrt(c) * (r2 - (x - x0) ** 2 - (y - y0) ** 2)) / np.pi
    return np.sin(0.1) * x * (1 - x) * y * (1 - y) * step


def draw_member(panels: list[Axes], result: ehdg.Result, name: str, j: int) -> None:
    """A map of each field in common colours, then a cut through the layer."""
    centres = (np.arange(PIXELS) + 0.5) / PIXELS
    pixels = np.stack(np.meshgrid(centres, centres), axis=-1).reshape(-1, 2)
    y, left, right = CUTS[name][j]
    y += 1e-3  # off the mesh's lines, where two cells would be averaged
    x = left + (right - left) * centres
    points = np.vstack([pixels, np.column_stack([x, np.full(PIXELS, y)])])
    found = result.evaluate(points, member=j)
    fields = {"exact": layered_solution(result.members, j, points)} if result.errors else {}
    fields |= {"u": found.u, "u*": found.u_star}
    colours = {"vmin": min(map(np.min, fields.values())), "vmax": max(map(np.max, fields.values()))}
    styles = {"exact": {"color": "0.75", "linewidth": 4}, "u": {"color": "#1f66a8"}, "u*": {"color": "#d1622b"}}
    *maps, cut = panels
    for axes, (label, values) in zip(maps, fields.items(), strict=True):
        image = axes.imshow(values[:-PIXELS].reshape(PIXELS, -1), origin="lower", extent=(0, 1, 0, 1), **colours)
        axes.plot([left, right], [y, y], color="red", linewidth=1.5)
        axes.set(title=f"{label}, member {j + 1}", xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
        cut.plot(x, values[-PIXELS:], label=label, **{"linewidth": 1.1} | styles[label])
    cut.figure.colorbar(image, cax=maps[-1].inset_axes((1.04, 0, 0.05, 1)))
    cut.set(title=f"along the red line, y = {y:.3f}", xlim=(left, right), xticks=np.linspace(left, right, 4))
    cut.legend(frameon=False)
    ranges = (f"{label} from {values.min():.4g} to {values.max():.4g}" for label, values in fields.items())
    print(f"member {j + 1}, at the points drawn: {', '.join(ranges)}")


def draw_example(name: str, cells: int | None, threads: int | None) -> Figure:
    """Solve Example 2 or 3, and draw a row for each member."""
    result = ehdg.solve(ehdg.load(name, cells=cells), threads=threads, progress=True)
    print(f"\n{name}: {result}")
    columns = 4 if result.errors else 3
    figure = Figure(figsize=(3.1 * columns + 0.5, 8.4), layout="constrained")
    for j, panels in enumerate(figure.subplots(3, columns)):
        draw_member(list(panels), result, name, j)
    return figure


def main() -> int:
    """Returns 1 if a rate of Example 1 falls short."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/paper"), help="the folder for the figures")
    parser.add_argument("--only", type=int, choices=(1, 2, 3), help="one of the examples")
    parser.add_argument("--cells", type=int, help="along each axis in Examples 2 and 3, instead of 256")
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    passed = True
    for number in [options.only] if options.only else (1, 2, 3):
        name, start = f"example{number}", time.perf_counter()
        if number == 1:
            verification = ehdg.verify(finest=True, threads=options.threads)
            print(verification)
            passed, figure = verification.passed, verification.plot()
        else:
            figure = draw_example(name, options.cells, options.threads)
        figure.savefig(options.out / f"{name}.png", dpi=DPI)
        print(f"{options.out / name}.png, after {time.perf_counter() - start:.0f} s", flush=True)
    return 0 if passed else 1


if __name__ == "__main__":
    raise SystemExit(main())
