import copy
import json
import random
import zipfile
from contextlib import suppress

import numpy as np
import pytest

from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.serialisation import Packed, pack, unpack
from systems.io import archive
from systems.io.archive import read_archive, write_archive
from systems.io.files import read_bytes, write_atomically
from tests.systems.builders import fuzz

X = graph.variable("x")
LAYER = graph.apply("tanh", graph.affine(graph.concat([X, X**3]), [[0.1, 2], [3, 4]], [5, 6]))
OUTPUTS = [graph.select(LAYER, [1]) / 3, LAYER]
MANIFEST = {"format": "thing", "version": 1, "size": 0.1}
ARRAYS = {"a/weights": np.array([0.1, -2.0]), "tree": np.array([1, -1], dtype=np.int32)}


def test_a_graph_comes_back_as_the_same_nodes():
    nodes, outputs, numbers = pack(OUTPUTS)
    assert unpack(Packed(json.loads(json.dumps(nodes)), outputs, numbers)) == OUTPUTS


def test_a_malformed_graph_raises_input_error():
    packed, rng, loaded = pack(OUTPUTS), random.Random(0), 0
    junk = [
        None,
        "concat",
        "affine",
        "x",
        -1,
        [],
        [99],
        [-1],
        [[-1]],
        [[10**30]],
        [[]],
        {},
        [[0.5]],
    ]
    for _ in range(500):
        nodes = copy.deepcopy(packed.nodes)
        rng.choice(nodes)[rng.choice(["op", "args", "shapes"])] = rng.choice(junk)
        with suppress(InputError):
            unpack(packed._replace(nodes=nodes))
            loaded += 1
    assert loaded < 250


def test_a_short_graph_cannot_double_its_width_for_ever():
    nodes = [{"op": "concat", "args": [n, n], "shapes": []} for n in range(60)]
    with pytest.raises(InputError, match="limit"):
        unpack(Packed([{"op": "variable", "name": "x"}, *nodes], [60], np.empty(0)))


@pytest.fixture
def path(tmp_path):
    write_archive(tmp_path / "a.zip", MANIFEST, ARRAYS)
    return tmp_path / "a.zip"


def check_content(path):
    manifest, arrays = read_archive(path, "thing", 1)
    assert manifest == MANIFEST
    np.testing.assert_equal(dict(arrays), ARRAYS)


def test_an_archive_is_reproducible(path):
    first = path.read_bytes()
    write_archive(path, MANIFEST, ARRAYS)
    assert path.read_bytes() == first


def test_damage_is_refused_or_changes_nothing(path):
    fuzz(path, check_content, 400)


def test_a_changed_member_is_noticed(path):
    with zipfile.ZipFile(path) as original:
        members = {name: original.read(name) for name in original.namelist()}
    with zipfile.ZipFile(path, "w") as changed:
        for name, content in members.items():
            changed.writestr(name, content.replace(b"0.1", b"0.2"))
    with pytest.raises(InputError, match="hashes do not match"):
        check_content(path)


def test_other_formats_and_versions_are_named(path):
    with pytest.raises(InputError, match="is a thing, not a certificate"):
        read_archive(path, "certificate", 1)
    write_archive(path, MANIFEST | {"version": 2}, {})
    with pytest.raises(InputError, match=r"version 2.*Upgrade"):
        check_content(path)


def test_expansion_is_limited(path, monkeypatch):
    write_archive(path, MANIFEST, {"zeros": np.zeros(2**18)})
    monkeypatch.setattr(archive, "MAX_EXPANDED_BYTES", 2**20)
    with pytest.raises(InputError, match="expands beyond"):
        check_content(path)


def test_a_large_file_is_refused(path):
    with pytest.raises(InputError, match="larger than the limit"):
        read_bytes(path, limit=10)


def test_a_failed_write_leaves_the_old_file_and_no_other(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(InputError, match="No space left"):
        write_atomically(path, "new")
    check_content(path)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("node", [graph.error_term("e"), graph.hull(graph.variable("x"), "h")])
def test_error_terms_and_hulls_are_packed_for_obligations_only(node):
    packed = pack([node], nondeterministic=True)
    assert unpack(packed, nondeterministic=True) == [node]
    with pytest.raises(InputError, match=node.op):
        pack([node])
    with pytest.raises(InputError, match=node.op):
        unpack(packed)
