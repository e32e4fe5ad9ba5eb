"""Proofs on Dask clusters that the tests start themselves, on the loopback address."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

import certify
from proofs.branch_and_bound import cluster as clustering
from proofs.branch_and_bound.cluster import Cluster, hash_of_sources
from systems.errors import InputError
from tests.certify.known import PINHOLE, known, laborious

ROOT = Path(__file__).parents[3]
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}

# A scheduler, or a worker of the scheduler that is named, on a machine that has no sacbf.
WITHOUT_SACBF = """
import asyncio, sys
import distributed

sys.modules.update(dict.fromkeys(["systems", "proofs", "learners", "certify"]))

async def serve():
    kind = distributed.Worker if sys.argv[1:] else distributed.Scheduler
    loopback = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    async with kind(*sys.argv[1:], port=0, **loopback) as server:
        print(server.address, flush=True)
        await server.finished()

asyncio.run(serve())
"""


@pytest.fixture(autouse=True)
def no_time_limits(monkeypatch):
    monkeypatch.setattr(clustering, "_SECONDS_TO_CONNECT", 250)
    monkeypatch.setattr(clustering, "_SECONDS_BETWEEN_COUNTS", 0)


@pytest.fixture
def without_sacbf(tmp_path):
    """Starts such a scheduler or worker, and gives its address."""
    started = []

    def start(*scheduler):
        command = [sys.executable, "-c", WITHOUT_SACBF, *scheduler]
        started.append(subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True))
        return started[-1].stdout.readline().strip()

    yield start
    for process in started:
        process.kill()
        process.communicate()


def in_this_process(workers):
    settings = {"processes": False, "protocol": "tcp", "threads_per_worker": 1}
    return LocalCluster(n_workers=workers, **settings, **LOOPBACK)


def after_the_first_job(monkeypatch, action):
    """Run `action` once the first job is submitted. Gives the pool's slots at each submission."""
    submit = Cluster.submit
    slots = []

    def submit_and_act(self, *arguments):
        job = submit(self, *arguments)
        slots.append(self.slots)
        if len(slots) == 1:
            action()
        return job

    monkeypatch.setattr(Cluster, "submit", submit_and_act)
    monkeypatch.setattr(Cluster, "batches_per_job", 1)
    return slots


def test_a_cluster_gives_the_same_verdicts_also_when_a_worker_is_killed(monkeypatch):
    monkeypatch.setattr(clustering, "_SECONDS_BETWEEN_COUNTS", 1)
    problem = known(barrier=laborious(12))
    local = certify.certify(problem, epsilon=0.0201)
    with LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster:
        with Client(cluster) as client:
            pids = list(client.run(os.getpid).values())
        submit = Cluster.submit
        sizes = []
        killed = []

        def submit_and_kill(self, expander, low, *rest):
            job = submit(self, expander, low, *rest)
            sizes.append(len(low))
            if sum(sizes) > 10_000 and not killed:
                killed.append(os.kill(pids[0], signal.SIGKILL))
            return job

        monkeypatch.setattr(Cluster, "submit", submit_and_kill)
        monkeypatch.setattr(Cluster, "batches_per_job", 1)
        options = {"scheduler": cluster.scheduler_address, "falsify": False}
        remote = certify.certify(problem, epsilon=0.0201, **options)
        pinhole = certify.certify(known(barrier=PINHOLE), epsilon=0.03, **options)
    assert killed
    assert (remote.status, pinhole.status) == ("proved", "refuted")
    assert np.array_equal(
        remote.certificate.trees["invariant"], local.certificate.trees["invariant"]
    )


def test_a_worker_that_joins_late_gets_work(monkeypatch):
    with in_this_process(1) as cluster:
        slots = after_the_first_job(
            monkeypatch, lambda: (cluster.scale(2), cluster.wait_for_workers(2))
        )
        options = {"epsilon": 0.0201, "scheduler": cluster.scheduler_address}
        assert certify.certify(known(barrier=laborious(12)), **options).status == "proved"
        assert (slots[0], slots[-1]) == (2, 4)
        assert cluster.workers[1].state.executed_count > 0


def test_a_worker_without_sacbf_is_named_whether_it_joins_late_or_early(monkeypatch, without_sacbf):
    addresses = []
    with in_this_process(1) as cluster:
        scheduler = cluster.scheduler_address
        after_the_first_job(monkeypatch, lambda: addresses.append(without_sacbf(scheduler)))
        with pytest.raises(InputError, match=r"dask worker .*cannot import this sacbf"):
            certify.certify(known(barrier=laborious(12)), epsilon=0.0201, scheduler=scheduler)
        with pytest.raises(InputError, match=f"worker at {addresses[0]} cannot import .* Install"):
            certify.certify(known(), scheduler=scheduler)


def test_a_scheduler_without_sacbf_is_named(without_sacbf):
    address = without_sacbf()
    with pytest.raises(InputError, match=f"scheduler at {address} cannot import .* Install"):
        certify.certify(known(), scheduler=address)


def test_another_version_is_refused_on_connecting_and_in_a_job(monkeypatch):
    monkeypatch.setattr(clustering, "_ASK_FOR_HASH", (str, "another hash"))
    with in_this_process(1) as cluster, Client(cluster) as client:
        with pytest.raises(InputError, match=r"scheduler at .* has another version"):
            certify.certify(known(), scheduler=cluster.scheduler_address)
        with pytest.raises(InputError, match=r"worker at .* has another version"):
            Cluster(client)
    with pytest.raises(InputError, match="worker has another version"):
        clustering._expand("another hash", b"", None, None, 1)


def test_the_version_covers_every_file_that_a_job_may_run(tmp_path):
    for package in ("proofs", "systems"):
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / package, tmp_path / package, ignore=ignore)
    hashes = [hash_of_sources(tmp_path)]
    assert hashes == [clustering.SOURCE_HASH]
    folders = ("systems", "systems/expressions", "proofs", "proofs/taylor", "proofs/crown")
    for folder in (*folders, "proofs/branch_and_bound"):
        (tmp_path / folder / "__init__.py").write_text("changed = True")
        hashes.append(hash_of_sources(tmp_path))
    assert len(set(hashes)) == 7


def test_a_cluster_without_workers_is_an_error(monkeypatch):
    monkeypatch.setattr(clustering, "_SECONDS_TO_WAIT", 0.2)
    with in_this_process(0) as cluster, pytest.raises(InputError, match="Run: dask worker"):
        certify.certify(known(), scheduler=cluster.scheduler_address)


def test_a_missing_dask_gets_a_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="pip install distributed"):
        certify.certify(known(), scheduler="unused")
