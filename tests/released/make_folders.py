"""Made runs.tar.xz and the JSON files, under release b66f519. Usage: python make_folders.py EMPTY_FOLDER"""

import json
import os
import shutil
import signal
import sys
import tarfile
from contextlib import contextmanager, redirect_stdout
from importlib.resources import files
from io import BytesIO, StringIO
from itertools import count
from pathlib import Path
from unittest.mock import patch

import released_games
import yaml
from pytorch_lightning import LightningModule
from released_command import command, summary_of
from released_numbers import numbers_of

import stackelberg_mfg as smfg
from stackelberg_mfg.models import EmissionsTax

SMALL = "N=64 width=4 tolerance=0.05"
PENALTY = "solver=penalty N=32 width=4 steps=8"
FINISHED = {
    "lagrangian": f"model=systemic_risk dt=0.5 solver=lagrangian {SMALL}",
    "nested": f"model=emissions_tax dt=0.5 solver=nested {SMALL}",
    "penalty": f"model=emissions_tax dt=0.5 penalty=geometric nu_every=3 {PENALTY}",
    "explicit_payment": f"model=contract_variance dt=0.5 solver=explicit_payment {SMALL}",
    "learned_payment": f"model=contract_mean_control dt=0.5 solver=lagrangian {SMALL}",
    "penalty_payment_lstm": f"model=contract_mean_state dt=0.5 network=lstm {PENALTY}",
    "lstm": f"model=emissions_tax dt=0.5 network=lstm {SMALL}",
    "per_step": f"model=systemic_risk_3d dt=0.5 network=per_step precision=64 steps=12 {SMALL}",
    "common_noise": f"model=systemic_risk dt=0.5 rho=0.5 populations=4 policy=t_mu steps=12 {SMALL}",
    "state_policy": f"model=emissions_tax dt=0.5 policy=t_x steps=12 {SMALL}",
    "finite": "model=epidemic T=8 dt=1",
    "finite_penalty": "model=epidemic T=8 dt=1 payment=false solver=penalty width=4 steps=8",
    "concave_utility": f"model=Sales.yaml {SMALL}",
    "own_game": f"model=Market.yaml discount=0.4 {SMALL}",
    "own_finite_game": "model=Adoption.yaml price=0.3",
}
# With the step after which SIGTERM arrives.
INTERRUPTED = {
    "lagrangian": ("model=emissions_tax dt=0.5 N=512 solver=lagrangian", 24),
    "lagrangian_sampling": ("model=emissions_tax dt=0.5 N=512 width=4 seed=1", 75),
    "penalty": (f"model=systemic_risk dt=0.5 penalty=adaptive nu_every=2 {PENALTY}", 4),
    "finite": ("model=epidemic T=8 dt=1", 5),
    "own_game": ("model=Market.yaml N=512", 6),
}
SWEEP = f"-m model=emissions_tax dt=0.5 damage=1,2,4 {PENALTY}"


@contextmanager
def sigterm_after(steps):
    taken = count(1)

    def on_train_batch_start(*_):
        if next(taken) == steps:
            signal.raise_signal(signal.SIGTERM)

    with patch.object(LightningModule, "on_train_batch_start", on_train_batch_start):
        yield


def run(line, code=0):
    assert command(line) == code, line


def recorded(folder):
    numbers = numbers_of(smfg.Solution.load(folder, trust=True))
    assert numbers["principal_cost"] == summary_of(folder)["principal_cost"]
    return numbers


def resumed(folder, job=""):
    copy = shutil.copytree(folder, f"resumed/{folder}")
    run(f"resume {copy} --trust")
    return recorded(Path(copy, job))


def printed_configs():
    for group in ("model", "experiment"):
        for path in sorted(Path(str(files("stackelberg_mfg.conf")), group).glob("*.yaml")):
            with redirect_stdout(StringIO()) as printed:
                run(f"train {group}={path.stem} --cfg job")
            yield f"{group}={path.stem}", yaml.safe_load(printed.getvalue())


def write_rows(path, content):
    rows = ",\n".join(f"{json.dumps(name)}: {json.dumps(row)}" for name, row in content.items())
    Path(path).write_text(f"{{\n{rows}\n}}\n")


def main():
    os.chdir(sys.argv[1])
    # Without its file, a game is named by its module, and no folder holds a path.
    del released_games.__file__
    for game in ("Market", "Adoption", "Sales"):
        Path(f"{game}.yaml").write_text(f"_target_: released_games.{game}\n")
    for name, line in FINISHED.items():
        run(f"train {line} threads=1 hydra.run.dir=runs/finished/{name}")
    fixed = smfg.solve_equilibrium(EmissionsTax(dt=0.5), lambda t: 1 - t / 4, N=64, width=4, tolerance=0.05)
    fixed.save("runs/finished/fixed_policy")
    expected = {f"finished/{name}": recorded(f"runs/finished/{name}") for name in [*FINISHED, "fixed_policy"]}
    for name, (line, steps) in INTERRUPTED.items():
        with sigterm_after(steps):
            run(f"train {line} threads=1 hydra.run.dir=runs/interrupted/{name}", 143)
        expected[f"interrupted/{name}"] = numbers_of(
            smfg.Solution.load(f"runs/interrupted/{name}", trust=True)
        )
        expected[f"resumed/{name}"] = resumed(f"runs/interrupted/{name}")
    with sigterm_after(11):
        run(f"train {SWEEP} threads=1 hydra.sweep.dir=runs/sweep", 143)
    expected["sweep/0"] = resumed("runs/sweep", "0")
    expected |= {f"sweep/{job}": recorded(f"resumed/runs/sweep/{job}") for job in "12"}
    with tarfile.open("runs.tar.xz", "w:xz") as archive:
        for path in sorted(Path("runs").rglob("[!.]*")):
            if path.suffix in (".json", ".csv", ".ckpt"):
                member = tarfile.TarInfo(path.relative_to("runs").as_posix())
                member.size = path.stat().st_size
                archive.addfile(member, BytesIO(path.read_bytes()))
    rounded = json.loads(json.dumps(expected), parse_float=lambda text: float(f"{float(text):.7g}"))
    write_rows("expected.json", rounded)
    write_rows("configs.json", dict(printed_configs()))


if __name__ == "__main__":
    main()
