"""Programs and command lines written against the release still run."""

import importlib.util
import pkgutil

import gymnasium as gym
import pytest

import aoi_gym

from . import expected, runs, surface


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    return surface.results(tmp_path_factory.mktemp("seeds"))


def test_public_names():
    assert set(expected("names")) <= set(aoi_gym.__all__)
    assert [name for name in expected("names") if not hasattr(aoi_gym, name)] == []
    assert set(runs.PRESETS) <= set(aoi_gym.PRESETS)
    assert issubclass(aoi_gym.InputError, ValueError)
    assert issubclass(aoi_gym.NotApplicableError, aoi_gym.InputError)
    assert issubclass(aoi_gym.AoIGymWarning, UserWarning)


def test_import_paths():
    assert all(map(pkgutil.resolve_name, surface.IMPORT_PATHS))
    assert importlib.util.find_spec("aoi_gym.__main__")


@pytest.mark.parametrize("path", expected("signatures"))
def test_every_released_call_still_binds(path):
    old, new = expected("signatures")[path], surface.parameters(pkgutil.resolve_name(path))
    for position, (name, (kind, default)) in enumerate(old.items()):
        assert name in new
        assert default in (None, new[name][1]), f"the default of {name} changed"
        if kind == "POSITIONAL_OR_KEYWORD":
            assert (list(new).index(name), new[name][0]) == (position, kind)
    for name in new.keys() - old.keys():
        kind, default = new[name]
        assert default is not None or kind.startswith("VAR_"), f"{name} is new and required"


@pytest.mark.parametrize("label", expected("attributes"))
def test_result_attributes(objects, label):
    names = expected("attributes")[label]
    assert [name for name in names if not hasattr(objects[label], name)] == []


def test_json_keys_and_csv_columns(objects):
    assert set(expected("json keys")) <= set(surface.json_keys(objects["comparison"]))


@pytest.mark.parametrize("command", expected("commands"))
def test_commands_take_their_flags(command):
    """The parser refuses an unknown flag, or a value for a switch, before it shows the help."""
    flags = expected("commands")[command]
    given = [f"{flag}=1" if takes_value else flag for flag, takes_value in flags.items()]
    code, printed = surface.run_command(command, *given, "--help")
    assert code == 0, printed
    assert surface.run_command(command, "--no-such-flag", "--help")[0] == 2


@pytest.mark.parametrize("env_id", expected("env ids"))
def test_env_ids(env_id):
    entry_point, vector_entry_point, limit, arguments = expected("env ids")[env_id]
    env = gym.make(f"aoi_gym:{env_id}")
    assert isinstance(env.unwrapped, pkgutil.resolve_name(entry_point))
    assert env.spec.max_episode_steps == limit
    assert env.unwrapped.scenario == aoi_gym.load_scenario(arguments.get("scenario", "paper"))
    if vector_entry_point:
        assert isinstance(gym.make_vec(env_id, 2), pkgutil.resolve_name(vector_entry_point))
