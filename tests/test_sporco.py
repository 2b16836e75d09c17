"""Each row of the migration page, run as it is written, against the real SPORCO."""

import inspect
import re
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch

import deepadmm as da

pytest.importorskip("sporco")

PAGE = (Path(__file__).parents[1] / "docs/migrating.md").read_text(encoding="utf-8")
MODULES = {
    "admm": ["bpdn", "cbpdn", "cbpdntv", "cbpdnin", "parcbpdn"],
    "pgm": ["bpdn", "cbpdn"],
}
ROWS = [
    (package, *row)
    for package, table in re.findall(r"`sporco\.(\w+)` \| deepadmm \|\n(.*?)\n\n", PAGE, re.S)
    for row in re.findall(r"^\| `(.*?)`(?: with `(\w+)`)? \| `(.*)` \|$", table, re.M)
]
NUMBERS = {"lmbda": 0.3, "mu": 0.7, "epsilon": 1.5}
BIG = float(re.search(r"d, big = dictionary, (\S+)", PAGE)[1])
SIZE, TAPS, FILTERS = (7, 8), (3, 4), 3


def maps(array):
    """(H, W, samples, filters), at SPORCO's origin, as our codes."""
    return torch.from_numpy(array).permute(2, 3, 0, 1).roll([(k - 1) // 2 for k in TAPS], (2, 3))


def dense_problem(random):
    D, S, W = random.normal(size=(6, 9)), random.normal(size=(6, 3)), random.random((6, 3)) < 0.8
    ours = {"d": da.DenseDictionary.from_tensor(D), "s": torch.from_numpy(S.T), "w": W.T}
    return {"D": D, "S": S, "W": 1.0 * W}, ours


def filters_problem(call, random):
    channels, samples = 1 + ("MultiDict" in call), 1 + 2 * ("Joint" in call)
    D = random.normal(size=(*TAPS, channels, FILTERS)) / 3
    S, W = random.normal(size=(*SIZE, channels, samples)), random.random(SIZE) < 0.8
    filters, s = (torch.from_numpy(each).permute(3, 2, 0, 1) for each in (D, S))
    ours = {"d": da.ConvDictionary.from_tensor(filters), "s": s, "w": W}
    theirs = {"D": D[:, :, 0], "S": S.squeeze(), "W": 1.0 * W}
    return theirs | {
        "Ds": list(np.moveaxis(D, 2, 0)),
        "Ss": list(np.moveaxis(S[..., 0], 2, 0)),
    }, ours


def their_solver(package, call, names, options):
    """The call with options that make it converge. A wrapper takes those of its class."""
    names = names | {m: import_module(f"sporco.{package}.{m}") for m in MODULES[package]}
    kind = eval(re.findall(r"\w+\.\w+", call)[-1], names)
    options = options | {"MaxMainIter": 4000, "RelStopTol": 1e-7}
    if package == "pgm":
        options |= {"L": 12.0 if "Conv" in call else 40.0, "RelStopTol": 1e-17}
    else:  # with AutoRho, several of these small problems stay far from their minimiser
        options |= {"rho": 1.0, "AutoRho": {"Enabled": False}}
    more = ", dimK=0" if "Joint" in call and "Conv" in call else ""
    more += ", nproc=1, ngrp=1" if "ParConv" in call else ""
    return eval(f"{call[:-1]}, opt=opt{more})", names | {"opt": kind.Options(options)})


@pytest.mark.filterwarnings("error::deepadmm.ConvergenceWarning")
@pytest.mark.parametrize(("package", "call", "option", "line"), ROWS, ids=lambda text: text[:22])
def test_a_line_gives_sporcos_codes(package, call, option, line):
    random, is_dense = np.random.default_rng(0), call.startswith("bpdn.")
    theirs, ours = dense_problem(random) if is_dense else filters_problem(call, random)
    weights, crossing = 0.2 + 2 * random.random((*SIZE, 1, FILTERS)), torch.ones(SIZE)
    crossing[tuple(slice((k - 1) // 2, -(k // 2)) for k in TAPS)] = 0
    options = {option: weights[:, :, None] if "Weight" in option else True} if option else {}
    if option == "L21Weight":  # SPORCO's objective takes one for each filter
        options[option] = weights[0, 0, 0]
        weights = weights[:1, :1]
    if has_smooth := "smooth" in line:
        impulse = np.eye(1, np.prod(TAPS)).reshape(*TAPS, 1)
        theirs["D"], is_last = np.dstack([theirs["D"], impulse]), np.eye(FILTERS + 1)[-1]
        options |= {"L1Weight": 1 - is_last.reshape(1, 1, 1, 1, -1), "GradWeight": is_last}

    solver = their_solver(package, call, theirs | NUMBERS, options)
    found = solver.solve()
    net = partial(da.ADMMNet, [ours["d"]], learn=[])
    names = {"Net": net, "big": BIG, "weights": maps(weights), "crossing": crossing}
    names |= vars(da.measurements) | vars(da.penalties) | ours | NUMBERS
    result = eval(f"{line[:-1]}, tol=1e-6, max_iterations=50_000)", names)

    tolerance = 3e-3 if "mu=big" in line else 2e-4
    if is_dense:
        expected = torch.from_numpy(found.T)
    else:
        found = found.reshape(*SIZE, -1, found.shape[-1])
        expected = maps(found[..., :FILTERS].copy())
    assert 0.02 < (expected.abs() > 0.01).double().mean() < 0.8
    torch.testing.assert_close(result.codes[0], expected, rtol=0, atol=tolerance)
    if has_smooth:
        np.testing.assert_allclose(result.smooth[0, 0], found[..., 0, -1], atol=tolerance)


@pytest.mark.parametrize("package", MODULES)
def test_every_class_is_on_the_page(package):
    mapped = {call.partition("(")[0] for own, call, *_ in ROWS if own == package}
    unmapped = re.search(r"\| Not available .*?\n\n", PAGE, re.S)[0]
    for name in MODULES[package]:
        module = import_module(f"sporco.{package}.{name}")
        for kind, value in inspect.getmembers(module, inspect.isclass):
            if value.__module__ == module.__name__ and not kind.endswith("Options"):
                assert f"{name}.{kind}" in mapped or f"`{kind}`" in unmapped, kind
