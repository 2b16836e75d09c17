"""Every call that the first release accepted still means the same."""

from importlib.resources import files
from pathlib import Path

import pytest
import yaml
from PIL import Image

from deepadmm.cli import abbreviations, main
from tests.released import interface

RELEASED = yaml.safe_load((Path(__file__).parent / "fixtures/interface.yaml").read_text("utf-8"))
# Proving convergence takes more steps, so a solve that used to converge needs the room.
RAISED = [("ADMMNet.solve", "max_iterations", "5000")]


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_name_takes_its_released_arguments(name):
    value, released = interface.resolve(name), RELEASED["names"][name]
    if released is None:
        return
    now = {each[0]: (place, *each[1:]) for place, each in enumerate(interface.parameters(value))}
    for place, (argument, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):  # inherited from nn.Module, which refuses them all
            continue
        new_place, new_kind, new_default = now.pop(argument)
        assert new_kind in (kind, "POSITIONAL_OR_KEYWORD"), argument
        assert kind == "KEYWORD_ONLY" or new_place == place, argument
        assert default in (None, new_default) or (name, argument, new_default) in RAISED, argument
    required = [a for a, (_, kind, default) in now.items() if not default and "VAR_" not in kind]
    assert not required


@pytest.mark.parametrize("name", RELEASED["fields"])
def test_a_result_keeps_its_fields_in_order(name):
    released = RELEASED["fields"][name]
    assert interface.fields(interface.resolve(name))[: len(released)] == released


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_command_takes_its_released_flags(command):
    now = interface.flags(command)
    for flag, released in RELEASED["flags"][command].items():
        new = now.pop(flag)
        assert (new["nargs"], new["default"]) == (released["nargs"], released["default"]), flag
        assert new["required"] <= released["required"], flag
        assert new["choices"] is None or set(released["choices"]) <= set(new["choices"]), flag
    assert not [flag for flag, new in now.items() if new["required"]]


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_an_abbreviated_flag_means_what_it_did(command):
    def matches(word, flags):
        return [word] if word in flags else [flag for flag in flags if flag.startswith(word)]

    released, now = RELEASED["flags"][command], interface.flags(command)
    takes_none = command in ("train", "finetune", "ablate")
    for flag in (each for each in released if each.startswith("--")):
        for word in (flag[:end] for end in range(len(flag) if takes_none else 3, len(flag) + 1)):
            if matches(word, released) == [flag]:
                assert matches(abbreviations.expanded([command, word])[1], now) == [flag], word


def test_config_keys_keep_their_defaults(tmp_path):
    now = interface.config_defaults(tmp_path)
    assert {key: now[key] for key in RELEASED["config"]} == RELEASED["config"]


def test_the_released_configs_still_ship():
    assert all((files("deepadmm.configs") / f"{c}.yaml").is_file() for c in RELEASED["configs"])


def test_a_command_expands_abbreviations_but_not_file_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.new("L", (16, 16)).save("--f", format="PNG")
    Path("out.png").touch()
    assert main(["restore", "--s=10", "--o", "out.png", "--f", "--", "--f"]) == 0
    assert Image.open("out.png").size == (16, 16)
