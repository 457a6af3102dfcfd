"""Solve the gallery's games with default settings, each in a process of its own, and draw their figures.

python benchmarks/gallery.py [--games savers] [--figures docs/gallery] [--moved SEED]
"""

import argparse
import json
import random
import resource
import subprocess
import sys
import time
from pathlib import Path

ANSWERS = json.loads((Path(__file__).parents[1] / "tests/data/gallery.json").read_text(encoding="utf-8"))
_STRIP = ("savers", "exhaustible_resource", "demand_response", "congestion_toll")
# The time grid, whole numbers, and shares that must sum to one.
_NOT_MOVED = ("T", "dt", "places", "bar", "horizon", "share", "shares")


def moved(name, seed):
    """Each parameter, moved by up to a third."""
    draw = random.Random(f"{name} {seed}")

    def move(value):
        return [*map(move, value)] if isinstance(value, list) else round(value * draw.uniform(0.75, 1.33), 3)

    return {key: move(value) for key, value in ANSWERS[name]["parameters"].items() if key not in _NOT_MOVED}


def solve(name, seed, figures):
    began = time.perf_counter()
    import torch

    import stackelberg_mfg as smfg
    from stackelberg_mfg import models

    torch.set_num_threads(1)
    game = getattr(models, name.title().replace("_", ""))(**({} if seed is None else moved(name, seed)))
    solution = smfg.solve(game, progress=False)
    summary, seconds = solution.summary(), time.perf_counter() - began
    reference = "" if seed is not None else f"{ANSWERS[name]['principal_cost']:.6f}"
    cost = f"{solution.principal_cost:.6f}"
    cost += f" ± {solution.principal_cost_stderr:.1g}" if solution.principal_cost_stderr else ""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    cells = (
        f"`{name}`",
        solution.status,
        f"`{summary['solver']}`",
        cost,
        reference,
        f"{seconds:.0f}",
        f"{peak:.0f}",
    )
    print(f"| {' | '.join(cells)} |", flush=True)
    if figures:
        solution.plot(Path("outputs/gallery") / f"{name}.png")
        draw(solution, figures / f"{name}.png")


def draw(solution, path):
    """The principal's choice, the law and the control."""
    from stackelberg_mfg.reporting.figures import panel_grid, png_bytes
    from stackelberg_mfg.reporting.overview import curve_panels, payment_panels
    from stackelberg_mfg.reporting.population_panels import population_panels

    population = population_panels(solution)
    first_control = next(one for one in population if not one.keywords["title"].startswith("Law"))
    drawings = [*payment_panels(solution), *curve_panels(solution)][0], population[0], first_control
    with panel_grid(3, 3) as (figure, panels):
        for drawing, panel in zip(drawings, panels, strict=True):
            drawing(panel)
    path.write_bytes(png_bytes(figure))


def draw_strip(figures):
    """The last panel of some games, side by side."""
    from matplotlib.figure import Figure
    from matplotlib.image import imread

    figure = Figure(figsize=(3.6 * len(_STRIP), 3.0), dpi=100)
    for index, name in enumerate(_STRIP):
        picture = imread(figures / f"{name}.png")
        figure.figimage(picture[:, 2 * picture.shape[1] // 3 :], 360 * index)
        figure.text((index + 0.53) / len(_STRIP), 0.93, name, ha="center", fontweight="bold")
    figure.savefig(figures / "strip.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", nargs="+", choices=ANSWERS, default=list(ANSWERS))
    parser.add_argument("--figures", type=Path, help="the folder for the figures of docs/gallery.md")
    parser.add_argument("--moved", type=int, metavar="SEED", help="move each parameter by up to a third")
    given = parser.parse_args()
    for folder in (given.figures, Path("outputs/gallery")) if given.figures else ():
        folder.mkdir(parents=True, exist_ok=True)
    if len(given.games) == 1:
        solve(given.games[0], given.moved, given.figures)
        return
    print("| Game | Status | Solver | Cost | Reference | Seconds | Peak (MB) |")
    print("|---|---|---|---:|---:|---:|---:|", flush=True)
    for name in given.games:
        subprocess.run([sys.executable, *sys.argv, "--games", name], check=False)
    if given.figures and all((given.figures / f"{name}.png").exists() for name in _STRIP):
        draw_strip(given.figures)


if __name__ == "__main__":
    main()
