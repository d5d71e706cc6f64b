import json
import os
import subprocess
import sys

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose
from support import INTERVAL_CASES, getoor

import jaxmet as jm
from jaxmet.cli import files, run

pytestmark = pytest.mark.filterwarnings("always::UserWarning")


@pytest.fixture
def jaxmet(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line):
        try:
            status = run(line.split()) or 0
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command


def test_the_main_job_prints_earned_digits(jaxmet):
    main = "solve --alpha 0.5 --lam 0.01 --drift -x --domain -1,1 --points -0.5,0"
    for flags, least in (("", 3), (" --tol 1e-8", 9)):
        status, out, err = jaxmet(main + flags)
        printed = out.splitlines()[2].split()[1]
        assert (status, err) == (0, "") and len(printed) > least
        assert abs(float(printed) - 2.04831198093) <= 10.0 ** (2 - len(printed))


def test_json_gradient_and_files(jaxmet):
    case = INTERVAL_CASES[0]
    main = "solve --alpha 0.5 --lam 0.01 --method graded --gradient lam --points -0.5,0"
    result = json.loads(jaxmet(main + " --json --output u.nc --plot u.png")[1])
    assert_allclose([result["u"], result["du_dlam"]], [case["met"][1:3], case["dmet_dlam"][1:3]], rtol=1e-8)
    jaxmet(main + " --output u.csv")
    with xarray.open_dataset("u.nc") as data, open("u.csv") as file:
        lines = file.read().splitlines()
        assert data.jaxmet_version == jm.__version__ and json.loads(data.parameters)["lam"] == "0.01"
        assert lines[0] == f"# jaxmet_version: {jm.__version__}" and lines[5] == "x,u,du_dlam"
        assert_allclose(np.loadtxt(lines[6:], delimiter=",").T, [data.x, data.u, data.du_dlam], rtol=1e-15)
    assert sorted(os.listdir()) == ["u.csv", "u.nc", "u.png"]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--noise stable --alpha 1 --moment 2", 1.80286339),
        ("--noise cgmy --alpha 0.5 --lam 1 --escape 1,2 --escape 2,inf", 0.5),
        ("--alpha 1.5 --kappa 0 --diffusion 1 --survival 0,2", [1, 4 / np.pi * np.exp(-(np.pi**2) / 4)]),
        ("--alpha 1.5 --source 6 --killing 3 --exterior 2", 2),
        ("--alpha 1.5 --ball 2 --dim 3 --normalization stable --drift 0r", getoor(1.5, 0, 3, 2)),
        ("--alpha 1,1.5 --noise tempered --normalization stable --kappa 1,0 --domain -1,1;0,1 --n 65", 1),
    ],
)
def test_every_kind_of_question(jaxmet, flags, expected):
    result = json.loads(jaxmet(f"solve {flags} --method graded --json")[1])
    assert_allclose(np.ravel(result["u"]), expected, rtol=1e-5)


def test_a_region(jaxmet):
    line = "solve --alpha 1 --noise isotropic --normalization stable --region x^2+y^2<1 --n 512 --json --plot u.svg"
    assert_allclose(json.loads(jaxmet(line)[1])["u"], getoor(1, 0, 2), rtol=1e-2)


def test_sweep(jaxmet):
    status, out, err = jaxmet("sweep --alpha 0.5:1.5:3 --lam 0.01,0.1 --method graded --output s.nc --plot s.png")
    assert (status, out) == (0, "") and err.startswith("warning: 2 of 6 points failed") and err.count("\n") == 1
    with xarray.open_dataset("s.nc") as data:
        assert_allclose(data.u.sel(alpha=0.5, x=0), [INTERVAL_CASES[0]["met"][2], INTERVAL_CASES[2]["met"][2]])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve", "--alpha"),
        ("solve --alpha 1", "normalization"),
        ("solve --alpha two", "unknown name 'two'"),
        ("solve --alpha 0.5,1.5", "jaxmet sweep"),
        ("solve --alpha 0.5 --bogus", "--bogus"),
        ("solve --alpha 0.5 --domain 1", "2 numbers at a time"),
        ("solve --alpha 0.5 --drift sqrt(x)", "drift must be finite"),
        ("solve --alpha 0.5 --noise stable --lam 1", "has no --lam"),
        ("solve --alpha 0.5 --moment 2 --survival 1", "do not go together"),
        ("solve --alpha 0.5 --output missing/u.csv", "Cannot write"),
        ("solve --alpha 0.5 --output u.txt", "must end in .csv or .nc"),
        ("solve --alpha 0.5 --tol 1e-14", "Cannot meet"),
        ("sweep --alpha 0.5", "Nothing to sweep"),
    ],
)
def test_errors_are_one_line(jaxmet, line, cause):
    status, out, err = jaxmet(line)
    assert status != 0 and out == "" and err.startswith("error: ") and err.count("\n") == 1
    assert cause in err and not os.listdir()


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(self, path, **options):
        path.write_text("half")
        raise OSError("disk full")

    (tmp_path / "u.nc").write_text("old")
    monkeypatch.setattr(xarray.Dataset, "to_netcdf", fail)
    with pytest.raises(OSError, match="disk full"):
        files.write_data(tmp_path / "u.nc", xarray.Dataset(), {})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_help_and_version(jaxmet):
    assert jm.__version__ in jaxmet("--version")[1]
    assert all("Example" in jaxmet(f"{name} --help")[1] for name in ("", "solve", "sweep", "paper"))


def test_a_repeated_command_compiles_nothing(tmp_path):
    environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
    command = [sys.executable, "-m", "jaxmet", "solve", "--method", "graded", "--n", "65", "--alpha"]
    entries = []
    for alpha in ("0.5", "1.5"):
        assert subprocess.run([*command, alpha], env=environment, capture_output=True, check=True).stderr == b""
        entries.append(sorted((tmp_path / "jaxmet").glob("*-cache")))
    assert entries[0] and entries[0] == entries[1]
