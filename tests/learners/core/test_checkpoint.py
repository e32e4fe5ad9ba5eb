import shutil
from pathlib import Path

import numpy as np
import pytest

from learners import registry
from learners.core.checkpoint import FORMAT, Checkpoint
from learners.methods.distance_fit import trainer
from learners.registry import trainer_for
from systems.errors import InputError
from systems.expressions.evaluation import Function
from systems.io.archive import read_archive, write_archive
from tests.learners.plants import ends_of, problem_of, training_of

FROZEN = Path(__file__).parents[2] / "frozen" / "training-v1.checkpoint"


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(FROZEN, tmp_path))


def resumed(path, problem=None, **options):
    return training_of(problem or problem_of(), path=path, resume=True, **{"effort": 0.3} | options)


@pytest.mark.parametrize("most_grid_states", [3, 0])
def test_version_1_resumes_without_training(most_grid_states, path, monkeypatch):
    monkeypatch.setattr(registry, "_MAX_DISTANCE_FIT_STATES", most_grid_states)
    monkeypatch.delattr(trainer, "fit_signed_distance")
    monkeypatch.delattr(trainer, "PenaltyMethod")
    candidate = trainer_for(resumed(path)).first()
    state = Function([candidate.problem.barrier.state], ["x"])
    level = 2 * candidate.epsilon / (1 - candidate.problem.barrier.beta)
    assert ends_of(lambda x: state(x)[:, 0] <= level) == pytest.approx((-4, 2), abs=0.2)


def test_version_2_resumes_with_the_equations(tmp_path, monkeypatch):
    monkeypatch.delattr(trainer, "fit_signed_distance")
    monkeypatch.delattr(trainer, "PenaltyMethod")
    path = Path(shutil.copy(FROZEN.with_name("training-v2.checkpoint"), tmp_path))
    training = resumed(path)
    assert training.options.model == "equations"
    state = Function([trainer_for(training).first().problem.barrier.state], ["x"])
    assert ends_of(lambda x: state(x)[:, 0] <= 0.01) == pytest.approx((-4, 2), abs=0.2)
    with pytest.raises(InputError, match="another model"):
        resumed(path, model="learned")


@pytest.mark.parametrize(("model", "version"), [("learned", 1), ("equations", 2)])
def test_only_a_learned_model_is_written_for_readers_of_version_1(model, version, tmp_path):
    training = training_of(problem_of(), path=tmp_path / "file", model=model)
    training.checkpoint.recall("one", lambda: {"weights": np.ones(1)})
    manifest, _ = read_archive(tmp_path / "file", FORMAT, 2)
    assert (manifest["version"], "model" in manifest["identity"]) == (version, version == 2)


def test_a_stage_is_computed_once_and_read_back_exactly(tmp_path):
    weights = np.random.default_rng(0).normal(size=(2, 3))
    Checkpoint(tmp_path / "file", {}).recall("one", lambda: {"weights": weights})
    again = Checkpoint(tmp_path / "file", {})
    again.restore()
    assert np.array_equal(again.recall("one", pytest.fail)["weights"], weights)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"seed": 1}, "seed"),
        ({"learner": "td"}, "learner"),
        ({"model": "equations"}, "model"),
        ({"problem": problem_of(inputs={"u": [-1, 3]})}, "problem"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused(path, change, name):
    with pytest.raises(InputError, match=f"another {name}"):
        resumed(path, **change)


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda manifest, arrays: manifest.update(version=3), "newer"),
        (lambda manifest, arrays: manifest.update(stages=[]), "damaged at stages"),
        (lambda manifest, arrays: arrays.pop("0/weights"), "damaged at weights"),
        (lambda manifest, arrays: arrays.update({"0/box": np.full(2, np.nan)}), "damaged at box"),
        (lambda manifest, arrays: arrays.update({"0/hidden": np.ones(3)}), "stage 'outline'"),
    ],
)
def test_a_malformed_checkpoint_is_refused(path, harm, message):
    manifest, arrays = read_archive(path, FORMAT, 1)
    harm(manifest, arrays)
    write_archive(path, manifest, arrays)
    with pytest.raises(InputError, match=message):
        trainer_for(resumed(path))


def test_a_truncated_checkpoint_is_refused(path):
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="damaged"):
        resumed(path)
