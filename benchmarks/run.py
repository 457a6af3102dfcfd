"""Time the library beside the paper's method, its first release and mean-field-tools, on a quiet machine.

Writes results.json, results.md and error_against_time.png. Run it again with the same folder to continue.
"""

import argparse
import compileall
import json
import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import measure
import release
import targets
import timed_cases as cases

PEER = "mean-field-tools==0.1.0"


def user_path(text: str) -> Path:
    return Path(text).expanduser()


def arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--folder", type=user_path, default=cases.ROOT / "outputs" / "benchmark")
    add("--parts", nargs="+", choices=cases.PARTS, default=cases.PARTS)
    add("--seeds", nargs="+", type=int, default=[0, 1, 2])
    add(
        "--opponent-seeds",
        nargs="+",
        type=int,
        help="fewer seeds for the baseline, the release, the peer and nested",
    )
    add("--threads", type=int, default=1, help="for every program alike (default: 1)")
    add(
        "--peer-python",
        type=user_path,
        help=f"an interpreter that has {PEER}; otherwise one is set up in the folder",
    )
    add("--release", type=user_path, help=f"a checkout of {release.COMMIT}; otherwise it is taken from git")
    add("--again", action="store_true", help="measure the chosen parts anew, rather than keep their results")
    add("--smoke", action="store_true", help="tiny sizes, only to see that everything runs")
    options = parser.parse_args(argv)
    if options.threads < 1:
        parser.error("--threads must be at least 1")
    if options.peer_python and not options.peer_python.is_file():
        parser.error(f"--peer-python: there is no file {options.peer_python}")
    if options.release and not (options.release / "src" / "stackelberg_mfg").is_dir():
        parser.error(f"--release: {options.release} has no src/stackelberg_mfg")
    return options


def conditions(options: argparse.Namespace) -> dict:
    """What must stay the same for two times to be comparable."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return {
        "processor": names[0] if names else platform.machine(),
        "cores": os.cpu_count(),
        "threads": options.threads,
        "python": platform.python_version(),
        "torch": version("torch"),
        "smoke": options.smoke,
    }


def peer_interpreter(folder: Path) -> Path:
    """mean-field-tools needs an old NumPy, so it gets its own environment, with our version of torch."""
    python, ready = folder / "bin" / "python", folder / "ready"
    if not ready.exists():
        torch = "torch==" + version("torch").partition("+")[0]
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", PEER, torch], check=True)
        ready.touch()
    return python


def main(argv: list[str] | None = None) -> int:
    options = arguments(argv)
    folder = options.folder.absolute()
    folder.mkdir(parents=True, exist_ok=True)
    store = folder / "results.json"
    results = {"format_version": 2, "conditions": conditions(options), "measurements": {}}
    if store.exists():
        stored = json.loads(store.read_text(encoding="utf-8"))
        if (stored["format_version"], stored["conditions"]) != (2, results["conditions"]):
            sys.exit(
                f"{store} is of another version, or was measured under {stored['conditions']}. "
                "Choose another --folder."
            )
        results = stored

    plan = cases.plan(options.parts, options.seeds, options.opponent_seeds or options.seeds, options.smoke)
    measurements = results["measurements"]
    libraries = [cases.ROOT / "src"]
    if any(case.released for case in plan):
        libraries.append(release.set_up(folder / measure.RELEASE, options.release))
    # As an installation does. Under PYTHONDONTWRITEBYTECODE each run would compile the library anew.
    for library in libraries:
        compileall.compile_dir(library, quiet=2)
    for case in plan:
        if case.key in measurements and "failure" not in measurements[case.key] and not options.again:
            continue
        python = sys.executable
        if case.kind == "peer":
            python = (options.peer_python or peer_interpreter(folder / "peer-environment")).absolute()
        print(f"{case.key}: ", end="", flush=True)
        row = measurements[case.key] = measure.measure(case, str(python), folder, options.threads)
        print(row.get("failure", f"{row['wall_seconds']:.1f} s"), flush=True)
        draft = store.with_suffix(".tmp")
        draft.write_text(json.dumps(results, indent=1), encoding="utf-8")
        draft.replace(store)
        (folder / "results.md").write_text(targets.markdown(results), encoding="utf-8")

    page = targets.markdown(results)
    (folder / "results.md").write_text(page, encoding="utf-8")
    print(f"\n{page}")
    # Imported last: a child's peak memory starts from that of this process.
    from plot import error_against_time

    error_against_time(list(measurements.values())).savefig(folder / "error_against_time.png", dpi=150)
    return int(any("failure" in measurements[case.key] for case in plan))


if __name__ == "__main__":
    sys.exit(main())
