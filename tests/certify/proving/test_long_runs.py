import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import certify
from certify.proving import checkpoint
from proofs.branch_and_bound.cluster import Cluster
from proofs.branch_and_bound.job import NodeExpander
from systems.errors import InputError
from systems.io.archive import read_archive, write_archive
from tests.certify.known import EXACT, PINHOLE, known, write

FROZEN = Path(__file__).parents[2] / "frozen"


def laborious(pitch, base=EXACT):
    """Q is off by exactly 0.02, but only small boxes can show that."""
    return {"state_action": f"{base} - 0.02*(sin({pitch}*x*u)**2 + cos({pitch}*x*u)**2)"}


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


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_ctrl_c_and_kill_keep_the_work(tmp_path, stop):
    path, saved = write(tmp_path, barrier=laborious(3000)), tmp_path / "out.checkpoint"
    arguments = [
        "certify",
        path,
        "--epsilon",
        "0.0201",
        "--out",
        tmp_path / "out",
        "--workers",
        "1",
    ]
    # A shell's background jobs inherit an ignored Ctrl-C.
    code = (
        "import signal, sys, certify.cli; "
        "signal.signal(signal.SIGINT, signal.default_int_handler); sys.exit(certify.cli.main())"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code, *arguments, "--json"], stdout=subprocess.PIPE
    ) as run:
        while not saved.exists() and run.poll() is None:
            time.sleep(0.05)
        run.send_signal(stop)
        output = run.communicate()[0]
    if stop == signal.SIGINT:
        assert (run.returncode, json.loads(output)["failed"]) == (3, "invariant")
    trees = read_archive(saved, checkpoint.FORMAT, 1)[1]
    assert max(map(len, trees.values())) > 10_000
    options = {"epsilon": 0.0201, "checkpoint": saved, "resume": True, "max_boxes": 1}
    assert certify.certify(certify.load_problem(path), **options).status == "unknown"
    assert max(map(len, read_archive(saved, checkpoint.FORMAT, 1)[1].values())) >= max(
        map(len, trees.values())
    )


def test_a_cluster_gives_the_same_verdicts_also_when_a_worker_is_killed(monkeypatch):
    from distributed import Client, LocalCluster

    problem = known(barrier=laborious(12))
    local = certify.certify(problem, epsilon=0.0201)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster:
        with Client(cluster) as client:
            pids = list(client.run(os.getpid).values())
        submit, sizes, killed = Cluster.submit, [], []

        def submit_and_kill(self, expander, low, *rest):
            job = submit(self, expander, low, *rest)
            sizes.append(len(low))
            if sum(sizes) > 10_000 and not killed:
                killed.append(os.kill(pids[0], signal.SIGKILL))
            return job

        monkeypatch.setattr(Cluster, "submit", submit_and_kill)
        monkeypatch.setattr(Cluster, "batches_per_job", 1)
        options = {"scheduler": cluster.scheduler_address, "time_limit": 300, "falsify": False}
        remote = certify.certify(problem, epsilon=0.0201, **options)
        pinhole = certify.certify(known(barrier=PINHOLE), epsilon=0.03, **options)
    assert killed
    assert (remote.status, pinhole.status) == ("proved", "refuted")
    assert np.array_equal(
        remote.certificate.trees["invariant"], local.certificate.trees["invariant"]
    )


def test_a_cluster_without_workers_is_an_error(monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr("proofs.branch_and_bound.cluster._SECONDS_TO_WAIT", 0.2)
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        pytest.raises(InputError, match="dask worker"),
    ):
        certify.certify(known(), scheduler=cluster.scheduler_address)


def test_slow_jobs_are_finished_and_not_begun_again(monkeypatch):
    grow, calls = NodeExpander.__call__, []

    def slow(self, low, high, budget):
        if self.obligation.name == "invariant":
            calls.append(time.sleep(1.5))
        return grow(self, low, high, budget)

    monkeypatch.setattr(NodeExpander, "__call__", slow)
    assert certify.certify(known(), epsilon=0.03, workers=1, time_limit=60).status == "proved"
    assert len(calls) == 1


def test_a_missing_dask_gets_a_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="pip install distributed"):
        certify.certify(known(), scheduler="unused")
