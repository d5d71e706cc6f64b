"""`--noise` with numbers and sums, and `--jump-density`."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import cases

REFERENCES = cases("measures")


@pytest.mark.parametrize(
    ("number", "flags"),
    [
        (0, "--noise Kou(3,0.3,eta_left=5,eta-right=10)"),
        (4, "--noise variance-gamma(1/2,0.2,-0.6)"),
        (6, "--noise cgmy(C=2,G=3,M=5,Y=-0.5)"),
        (6, "--noise CGMY --kappa 2 --lam-left 3 --lam 5 --alpha -0.5"),
        (7, "--noise stable+merton(0.5,8e-1,1e+0/10) --alpha 1.5 --scale 0.3"),
        (8, "--jump-density (abs(y)<c)/abs(y)^2.5 --param c=0.7 --jump-breaks -c,c"),
        (9, "--noise poisson(2,3(y<0)/(1+abs(y))^4)"),
    ],
)
def test_references(jaxmet, number, flags):
    case = REFERENCES[number]
    system = f"--drift {case['drift'].replace(' ', '')} --diffusion {case['diffusion']}"
    place = "--domain {},{} --points {}".format(*case["interval"], case["x"][1])
    status, out, err = jaxmet(f"solve {flags} {system} {place} --method graded --json")
    assert (status, err) == (0, "")
    assert_allclose(json.loads(out)["u"], case["met"][1], 1e-7)


def test_a_number_of_a_law_is_swept_and_differentiated(jaxmet):
    """Without drift or diffusion, the exit time falls like one over the rate."""
    flags = "--noise kou(k,0.3,3,2) --param k=1,4 --gradient k --method graded --n 65 --json"
    result = json.loads(jaxmet(f"sweep {flags}")[1])
    u, slopes = np.ravel(result["u"]), np.ravel(result["du_dk"])
    assert_allclose([u[0] / 4, *slopes], [u[1], -u[0], -u[1] / 4], 1e-9)
    assert result["used"]["noise"] == "kou(k,0.3,3,2)"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--noise poison(1,2)", "Cannot read --noise"),
        ("--noise kou", "kou(rate, p, eta_right, eta_left)"),
        ("--noise merton(1,0,5,0,2)", "decimal point"),
        ("--noise merton(1:2:3,0,1)", "--param"),
        ("--noise kou(1,2,3,4)", "p must be from 0 to 1"),
        ("--noise merton(1,0,1) --alpha 1.5", "has no --alpha"),
        ("--noise tempered+stable --alpha 1.5", "only one kind"),
        ("--noise nig(1);nig(2)", "2 axes"),
        ("--noise poisson(1,__import__(y))", "unknown name"),
        ("--jump-density exp(-x)", "unknown name 'x'"),
        ("--jump-density y", "the jump density must be finite and at least 0"),
        ("--alpha 1.5 --jump-breaks 1", "goes with --jump-density"),
    ],
)
def test_bad_laws(jaxmet, flags, message):
    status, _, err = jaxmet(f"solve {flags}")
    assert status == 2 and message in err
