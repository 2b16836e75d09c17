"""The modules that defined the first release's names can still be imported."""

import subprocess
import sys
from importlib import import_module

import pytest

import deepadmm as da
from deepadmm._moved import MOVED

HOMES = {
    "ADMMNet": "network",
    "ConvDictionary": "dictionaries.conv",
    "ConvergenceWarning": "solver.result",
    "DenseDictionary": "dictionaries.dense",
    "Dictionary": "dictionaries.base",
    "Solution": "engine.solving",
    "load": "files.models",
    "register": "files.descriptions",
    "save": "files.models",
}


@pytest.mark.parametrize("name", HOMES)
def test_a_name_is_still_in_its_released_module(name):
    assert getattr(import_module(f"deepadmm.{HOMES[name]}"), name) is getattr(da, name)


@pytest.mark.parametrize("old", MOVED)
def test_an_old_path_gives_the_new_module_itself(old):
    module = import_module(old)
    assert module is import_module(MOVED[old])
    assert module.__name__ == module.__spec__.name == MOVED[old]


def test_old_paths_work_as_the_first_import_and_load_nothing_before():
    code = """
import sys, deepadmm
assert "torch" not in sys.modules
from deepadmm.solver import prox
from deepadmm.engine.solving import Solution
import deepadmm.files.models
assert (prox, Solution) == (deepadmm.prox, deepadmm.Solution)
assert deepadmm.files.models.load is deepadmm.load
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=240)


def test_a_module_that_never_existed_is_still_an_error():
    with pytest.raises(ModuleNotFoundError, match=r"deepadmm\.files\.nothing"):
        import_module("deepadmm.files.nothing")
