"""Agents of stable-baselines3, and files that are named instead of read."""

import base64
import io
import json
import pickle
import zipfile

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from torch import nn

from systems.errors import InputError
from systems.networks import load_network
from tests.systems.builders import fuzz
from tests.systems.networks.test_accounting import POINTS, assert_computes, mlp, renamed

ACTOR = mlp(2, 4, 4, 1)
CRITIC = mlp(2, 3, 1)
PPO = {
    "log_std": torch.zeros(1),
    **renamed(ACTOR, "mlp_extractor.policy_net.0", "mlp_extractor.policy_net.2", "action_net"),
    **renamed(CRITIC, "mlp_extractor.value_net.0", "value_net"),
}
SAC = {
    **renamed(ACTOR, "actor.latent_pi.0", "actor.latent_pi.2", "actor.mu"),
    **renamed(mlp(4, 1), "actor.log_std"),
    **renamed(mlp(3, 4, 1), "critic.qf0.0", "critic.qf0.2"),
}


@pytest.fixture
def agent(tmp_path):
    def agent(weights, low, high, **settings):
        space = pickle.dumps(Box(low, high, (1,), np.float64))
        data = {
            "policy_class": {"__module__": "stable_baselines3.common.policies"},
            "action_space": {":serialized:": base64.b64encode(space).decode()},
            "gamma": 0.99,
            "max_grad_norm": 0.5,
            "normalize_advantage": True,
            **settings,
        }
        torch.save(weights, content := io.BytesIO())
        with zipfile.ZipFile(tmp_path / "agent.zip", "w") as archive:
            archive.writestr("data", json.dumps(data))
            archive.writestr("policy.pth", content.getvalue())
            archive.writestr("policy.optimizer.pth", b"")
        return tmp_path / "agent.zip"

    return agent


def test_an_on_policy_actor_is_clipped_to_its_action_space(agent):
    middle = ACTOR(torch.tensor(POINTS)).median().item()
    path = agent(PPO, -9, middle)
    with pytest.raises(InputError, match='layers = "actor", layers = "value"'):
        load_network(path)
    assert_computes(load_network(path, layers="actor"), lambda x: ACTOR(x).clamp(max=middle))
    assert_computes(load_network(path, layers="actor", scaling=False), ACTOR)
    assert_computes(load_network(path, layers="value"), CRITIC)
    with pytest.raises(InputError, match="differ from those stated"):
        load_network(path, layers="actor", activation="relu")
    fuzz(path, lambda file: load_network(file, layers="actor"), 100)


def test_an_off_policy_actor_is_squashed_into_its_action_space(agent):
    tanh = {"activation_fn": str(nn.Tanh)}
    network = load_network(agent(SAC, 1, 5, policy_kwargs=tanh), layers="actor")
    assert_computes(network, lambda x: 3 + 2 * ACTOR(x).tanh())


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"_last_original_obs": {":serialized:": ""}}, "VecNormalize"),
        ({"obs_mean": [1.0, 2.0]}, "data.obs_mean"),
        (
            {"policy_kwargs": {"features_extractor_class": "<class 'Mine'>"}},
            "data.policy_kwargs.features_extractor_class",
        ),
    ],
)
def test_an_agent_whose_inputs_are_processed_stops_the_load(agent, settings, name):
    path = agent(PPO, -9, 9, **settings)
    with pytest.raises(InputError, match=rf'ignore = \["{name}"\]'):
        load_network(path, layers="actor")
    assert_computes(load_network(path, layers="actor", ignore=[name]), ACTOR)


def save_keras(path):
    with zipfile.ZipFile(path, "w") as archive:
        for name in ("metadata.json", "config.json", "model.weights.h5"):
            archive.writestr(name, "")


PROGRAMS = {
    r"is TorchScript.*torch\.jit\.load": lambda path: torch.jit.script(ACTOR).save(path),
    r"is a \.pt2.*torch\.export\.load": lambda path: torch.export.save(
        torch.export.export(nn.Linear(2, 1), (torch.ones(1, 2),)), path
    ),
    r"is a Keras model.*model\.export": save_keras,
    r"pickled torch\.nn.*Sequential.*state_dict": lambda path: torch.save({"net": ACTOR}, path),
    r"pickled Python object.*pickle\.load": lambda path: path.write_bytes(pickle.dumps(ACTOR)),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("message", PROGRAMS)
def test_a_program_is_named_with_the_lines_that_convert_it(message, tmp_path):
    PROGRAMS[message](tmp_path / "net.pt2")
    with pytest.raises(InputError, match=f"(?s){message}"):
        load_network(tmp_path / "net.pt2", activation="tanh")
