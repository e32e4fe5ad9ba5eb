import importlib
import runpy
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec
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


class Meddling(gymnasium.Wrapper):
    """A wrapper whose class does not show what it does to a step."""

    def __init__(self, env, step):
        super().__init__(env)
        self._step = step

    def step(self, action):
        return self._step(self.env, action)


def halve_in_place(env, action):
    result = env.step(action)
    result[0][:] /= 2
    return result


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: wrappers.RescaleObservation(env, -1, 1),
        lambda env: wrappers.RescaleAction(env, -2, 2),
        lambda env: wrappers.StickyAction(env, 0.5),
        lambda env: wrappers.DelayObservation(env, 1),
        wrappers.NormalizeObservation,
    ],
)
def test_a_wrapper_that_changes_actions_or_observations_must_stand_outside(wrap):
    name = type(wrap(Cart())).__name__
    with pytest.raises(InputError, match=rf"{name}\(FilterAction\(env, safety\)"):
        FilterAction(wrappers.TimeLimit(wrap(Cart()), 50), safety("cart"))
    env = wrap(FilterAction(Cart(), safety("cart")))
    env.reset(seed=0)
    assert not any(env.step(env.action_space.high)[2] for _ in range(100))


@pytest.mark.parametrize(
    ("step", "fault", "steps_taken"),
    [
        (lambda env, action: env.step(action / 2), "changes the filtered action", 0),
        (lambda env, action: env.unwrapped.step(-action), "changes the filtered action", 0),
        (lambda env, action: [env.step(action), env.step(action)][1], "not filtered", 1),
        (lambda env, action: (np.zeros(2), 0, False, False, {}), "did not pass", 0),
        (halve_in_place, "changes the observation", 1),
    ],
)
def test_any_other_wrapper_is_stopped_before_an_uncovered_step(step, fault, steps_taken):
    env = FilterAction(Meddling(Cart(), step), safety("cart"))
    start, _ = env.reset(seed=0)
    with pytest.raises(InputError, match=f"Meddling.*{fault}"):
        [env.step([0.5]) for _ in range(2)]
    assert env.unwrapped.state[1] - start[1] == pytest.approx(0.05 * steps_taken, abs=0.002)
    assert "step" not in vars(env.unwrapped)


def test_harmless_wrappers_may_stand_inside():
    inner = wrappers.ClipAction(Meddling(Cart(), lambda env, action: env.step(action)))
    inner = wrappers.Autoreset(wrappers.TimeLimit(wrappers.FlattenObservation(inner), 3))
    env = FilterAction(inner, safety("cart"))
    env.reset(seed=0)
    certified = [env.step([1])[-1]["safety"]["certified"] for _ in range(5)]
    assert certified == [True, True, True, False, True]  # The fourth call only resets.


def test_a_state_function_must_not_depend_on_a_changed_observation():
    def run(state):
        env = FilterAction(wrappers.RescaleObservation(Cart(), -1, 1), safety("cart"), state=state)
        env.reset(seed=0)
        return any(env.step([1])[2] for _ in range(100))

    assert not run(lambda env, observation: env.state)
    with pytest.raises(InputError, match="changes the observation"):
        run(lambda env, observation: observation)


def test_the_exact_state_is_used_in_place_of_its_float32_copy():
    class Coarse(Recorder):
        state = np.array([1 + 1e-9])  # Outside S = [-1, 1], while its float32 copy is inside.

        def reset(self, *, seed=None, options=None):
            return self.state.astype(np.float32), {}

    env = FilterAction(Coarse(), safety("line"))
    env.reset()
    assert env.step([-1])[-1]["safety"]["status"] == "outside_safe_set"


def test_the_spec_rebuilds_the_filter_from_json():
    lazy = SafetyFilter(safety("cart").certificate, max_iterations=0)
    env = FilterAction(gymnasium.make("MountainCarContinuous-v0"), lazy)
    rebuilt = gymnasium.make(EnvSpec.from_json(env.spec.to_json()))
    rebuilt.reset(seed=0)
    assert rebuilt.step([0.5])[-1]["safety"]["status"] == "passed"
    assert rebuilt.spec.to_json() == env.spec.to_json()

    env = FilterAction(env.env, lazy, state=lambda env, observation: env.state)
    assert isinstance(env.spec.make(), FilterAction)
    with pytest.raises(InputError, match="keeps only the function's name"):
        gymnasium.make(EnvSpec.from_json(env.spec.to_json()))
