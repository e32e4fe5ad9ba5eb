import json
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import certify
from certify.proving import checkpoint
from proofs.branch_and_bound.job import NodeExpander
from systems.errors import InputError
from systems.io.archive import read_archive, write_archive
from tests.certify.known import PINHOLE, known, laborious, write

FROZEN = Path(__file__).parents[2] / "frozen"


def boxes(result):
    return sum(finding.boxes for finding in result.findings)


@pytest.mark.parametrize("options", [{"epsilon": 0.0201}, {}])
def test_short_resumed_runs_add_up_to_a_proof(tmp_path, options):
    problem, path = known(barrier=laborious(12)), tmp_path / "work"
    options = options | {"workers": 1, "falsify": False}
    whole = certify.certify(problem, **options)
    budget, results = boxes(whole) // 4, []
    while len(results) < 8 and not (results and results[-1].certificate):
        results.append(
            certify.certify(problem, **options, max_boxes=budget, checkpoint=path, resume=True)
        )
    assert [result.status for result in (results[0], results[-1])] == ["unknown", "proved"]
    assert whole.epsilon <= results[-1].epsilon <= options.get("epsilon", 0.024)
    assert certify.check(results[-1].certificate).status == "proved"


def test_a_checkpoint_cannot_forge_a_proof(tmp_path):
    problem, path = known(barrier=laborious(12, PINHOLE["state_action"])), tmp_path / "work"
    options = {"epsilon": 0.03, "falsify": False, "checkpoint": path}
    assert certify.certify(problem, **options, max_boxes=1).status == "unknown"
    manifest, arrays = read_archive(path, checkpoint.FORMAT, 1)
    write_archive(path, manifest, dict.fromkeys(arrays, np.zeros(1, np.int32)))
    assert certify.certify(problem, **options, resume=True).status == "refuted"
    with pytest.raises(InputError, match="another problem"):
        certify.certify(known(), **options, resume=True)
    write_archive(path, manifest, dict.fromkeys(arrays, np.full(2, -2, np.int32)))
    with pytest.raises(InputError, match="damaged"):
        certify.certify(problem, **options, resume=True)


def test_a_stored_checkpoint_still_resumes(tmp_path):
    path = tmp_path / "work"
    path.write_bytes((FROZEN / "proof-1.checkpoint").read_bytes())
    problem = known(barrier=laborious(12))
    options = {"epsilon": 0.0201, "checkpoint": path, "resume": True, "time_limit": 0}
    shares = {each.name: each.open_share for each in certify.certify(problem, **options).findings}
    assert 0 < shares["invariant"] < 0.4
    assert certify.certify(problem, **options | {"time_limit": None}).status == "proved"


# The command, which signals itself as soon as a checkpoint holds enough work. It then waits for the
# signal to arrive, so what it has done does not depend on the speed of the machine.
STOPPING_COMMAND = """
import os, signal, sys, time
import certify.cli
from certify.proving.checkpoint import ProofCache

def save_and_stop(cache, update):
    cache._due = 0
    save_when_due(cache, update)
    if max(map(len, cache.trees.values())) > 10_000:
        os.kill(os.getpid(), int(sys.argv[1]))
        time.sleep(3600)

save_when_due = ProofCache.save_when_due
ProofCache.save_when_due = save_and_stop
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits it ignored.
sys.exit(certify.cli.main(sys.argv[2:]))
"""


def largest_tree(path):
    return max(map(len, read_archive(path, checkpoint.FORMAT, 1)[1].values()))


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_ctrl_c_and_kill_keep_the_work(tmp_path, stop):
    path = write(tmp_path, barrier=laborious(3000))
    saved = tmp_path / "out.checkpoint"
    command = [sys.executable, "-c", STOPPING_COMMAND, str(int(stop)), "certify", path]
    flags = ["--epsilon", "0.0201", "--out", tmp_path / "out", "--workers", "1", "--json"]
    run = subprocess.run([*command, *flags], stdout=subprocess.PIPE)
    if stop == signal.SIGINT:
        assert (run.returncode, json.loads(run.stdout)["failed"]) == (3, "invariant")
    else:
        assert run.returncode == -stop
    nodes = largest_tree(saved)
    assert nodes > 10_000
    options = {"epsilon": 0.0201, "checkpoint": saved, "resume": True, "max_boxes": 1}
    assert certify.certify(certify.load_problem(path), **options).status == "unknown"
    assert largest_tree(saved) >= nodes


def test_a_checkpoint_is_saved_every_two_seconds_or_less_often_if_that_is_slow(
    tmp_path, monkeypatch
):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(checkpoint, "time", SimpleNamespace(monotonic=lambda: clock.now))
    cache = checkpoint.ProofCache("subject", tmp_path / "work")
    saves = []

    def update():
        saves.append(clock.now)
        clock.now += 1 if len(saves) == 2 else 0  # The second save takes a second.

    while clock.now < 28:
        cache.save_when_due(update)
        clock.now += 0.5
    assert saves == [2, 4, 25, 27]
    assert cache.path.exists()


def test_slow_jobs_are_finished_and_not_begun_again(monkeypatch):
    expand = NodeExpander.__call__
    calls = []

    def slow(self, low, high, max_boxes):
        if self.obligation.name == "invariant":
            calls.append(time.sleep(1.5))  # Longer than the search waits for a job at a time.
        return expand(self, low, high, max_boxes)

    monkeypatch.setattr(NodeExpander, "__call__", slow)
    assert certify.certify(known(), epsilon=0.03, workers=1).status == "proved"
    assert len(calls) == 1
