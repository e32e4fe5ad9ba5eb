import importlib
import runpy
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from certify import InputError, SafetyFilter
from certify.gym import FilterAction
from tests.certify.runtime.builders import EXAMPLES, claim, problem, safety

Cart = runpy.run_path(EXAMPLES / "cart" / "environment.py")["Cart"]


class Recorder(gymnasium.Env):
    """Stays at x = 0, and keeps the action that it was given."""

    observation_space = gymnasium.spaces.Box(-2, 2, (1,), np.float64)

    def __init__(self, low=-1, high=1, dtype=np.float32):
        self.action_space = gymnasium.spaces.Box(low, high, (1,), dtype)

    def reset(self, *, seed=None, options=None):
        return np.zeros(1), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.got = float(action[0])
        return np.zeros(1), 0.0, False, False, {}


def one_step(action, **tables):
    env = FilterAction(Recorder(), SafetyFilter(claim(problem(**tables))))
    env.reset()
    report = env.step(np.array([action]))[-1]["safety"]
    assert report["input"] == [env.unwrapped.got]
    return env.unwrapped.got, report["status"], report["certified"]


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped version")
def test_gymnasiums_own_checker_passes():
    spec = gymnasium.envs.registration.EnvSpec("Cart-v0", Cart, max_episode_steps=50)
    check_env(FilterAction(gymnasium.make(spec), safety("cart")))


def test_a_reckless_agent_crashes_only_without_the_wrapper():
    def crashes(env):
        env.reset(seed=0)
        return any(env.step(np.ones(1, np.float32))[2] for _ in range(200))

    assert crashes(Cart())
    assert not crashes(FilterAction(Cart(), safety("cart")))


def test_vector_environments_report_each_step():
    envs = gymnasium.vector.SyncVectorEnv([lambda: FilterAction(Cart(), safety("cart"))] * 2)
    envs.reset(seed=0)
    report = envs.step(np.array([[0], [np.nan]], np.float32))[-1]["safety"]
    assert report["status"].tolist() == ["passed", "invalid"]
    assert report["certified"].tolist() == [True, False]


def test_rounding_to_float32_cannot_cross_the_boundary_or_the_limits():
    assert float(np.float32(0.1)) > 0.1
    got, *verdict = one_step(0.1, barrier={"state_action": "u - 0.1"})
    assert 0.0999 < got <= 0.1
    assert verdict == ["corrected", True]
    got, *verdict = one_step(1, inputs={"u": [-1, 0.1]}, barrier={"actions": [[0]]})
    assert 0.0999 < got <= 0.1
    assert verdict == ["corrected", True]


def test_a_step_is_not_certified_if_no_float32_is_admitted():
    only = {"state_action": "abs(u - 0.1)", "actions": [[0.1]]}
    assert one_step(1, barrier=only)[1:] == ("infeasible", False)


def test_the_state_may_come_from_elsewhere():
    env = FilterAction(Recorder(), safety("line"), state=lambda env, observation: observation + 0.8)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([1])
    observation, _ = env.reset()
    observation[:] = -0.8  # The caller's own copy.
    assert env.step([1])[-1]["safety"]["input"] == pytest.approx([0.2], abs=1e-3)


def test_an_environment_that_does_not_fit_is_refused():
    with pytest.raises(InputError, match="would void the proof"):
        FilterAction(Recorder(low=-0.5), safety("line"))
    with pytest.raises(InputError, match="Box of floats"):
        FilterAction(Recorder(dtype=np.int64), safety("line"))
    with pytest.raises(InputError, match="Pass state="):
        FilterAction(Recorder(), safety("cart"))


@pytest.mark.parametrize(
    ("module", "extra"), [("certify.gym", "gymnasium"), ("certify.testing", "hypothesis")]
)
def test_a_missing_extra_gives_a_one_line_remedy(module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, extra, None)
    monkeypatch.delitem(sys.modules, module, raising=False)
    with pytest.raises(ImportError, match=rf"^{module} needs \w+: pip install {extra}$"):
        importlib.import_module(module)
