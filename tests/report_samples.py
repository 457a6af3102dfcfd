"""Hand-built solutions and run folders, so that reports are tested without training."""

import csv
from html.parser import HTMLParser
from types import SimpleNamespace

import numpy as np

from stackelberg_mfg.settings import Settings
from stackelberg_mfg.storage.files import write_csv, write_json

SUMMARY = {
    "status": "converged",
    "failures": [],
    "principal_cost": 0.25,
    "principal_cost_stderr": 0.001,
    "terminal_residual": 0.003,
    "exploitability": 1e-5,
    "exact_principal_cost": 0.2501,
    "policy_error": 0.002,
    "effort_error": None,
    "train_seconds": 4.0,
    "steps": 60,
    "solver": "lagrangian",
}


def sample_curves(dimension=1, policy=True, dates=20):
    t = np.arange(dates) * 2 / dates
    rounding = 1e-7 * np.random.default_rng(0).standard_normal(dates)
    curves = {"t": t}
    for index in range(dimension):
        if policy:
            curves[f"policy_{index}"] = 0.5 + 0.02 * index + 0.05 * t**2
        curves[f"mean_state_{index}"] = 1 + rounding
        curves[f"mean_control_{index}"] = rounding
    return curves | {"mean_value": 1 - t / 4}


def sample_paths(agents, dimension, dates=20):
    """Normal states of spread 1 + t, and a control of minus the last component."""
    t = np.linspace(0, 2, dates + 1)
    states = np.random.default_rng(0).standard_normal((agents, dimension)) * (1 + t[:, None, None])
    return SimpleNamespace(t=t, states=states, controls=-states[:-1, :, -1:], types=None)


def sample_solution(dimension=1, policy=True, losses=None, summary=None, **fields):
    losses = 0.25 + 0.9 ** np.arange(60) if losses is None else losses
    history = [
        {"step": step, "loss": loss, "principal_cost": loss - 0.03, "terminal_residual": 0.8**step}
        | {"penalty": 10 * 0.8**step, "multiplier_term": 0.0, "nu": 10.0}
        for step, loss in enumerate(losses)
    ]
    curves = sample_curves(dimension, policy)
    defaults = {
        "game": type("Sample", (), {"_dynamics": "diffusion", "rho": 0})(),
        "settings": Settings(N=64),
        "history": history,
        "curves": curves,
        "exact_curves": {name: curve + 0.002 for name, curve in curves.items() if "policy" in name},
        "unregulated_curves": {},
        "payment_sample": None,
        "simulate": lambda N: sample_paths(N, dimension),
        "summary": lambda: SUMMARY | (summary or {}),
    }
    return SimpleNamespace(**defaults | fields)


def write_job(folder, overrides, curves=None, **summary):
    curves = curves or sample_curves()
    write_json(folder / "job.json", {"overrides": overrides})
    write_json(folder / "summary.json", SUMMARY | summary)
    for name, columns in [("curves.csv", curves), ("exact.csv", sample_curves())]:
        write_csv(folder / name, list(columns), zip(*columns.values(), strict=True))
    return folder


def read_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


class ParsedPage(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.sources = [], [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)
