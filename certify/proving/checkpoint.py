"""What a search has found so far, kept in memory and saved now and then.

A resumed search repeats the steps of the first, and finds the answer to each in this cache. Nothing
from a file is trusted: its counterexamples are confirmed again, and its closed boxes are bounded
again before the verdict is `proved`.
"""

import hashlib
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from certify.theory.obligations import Condition, Limits
from proofs import tree
from proofs.obligation import Obligation
from proofs.tree import Tree
from systems.arrays import Floats
from systems.errors import InputError
from systems.io.archive import read_archive, write_archive
from systems.io.files import PathLike

FORMAT = "sacbf proof checkpoint"
VERSION = 1

_SECONDS_BETWEEN_SAVES = 2.0


def fingerprint(conditions: Iterable[Condition]) -> str:
    """A hash of what is to be proved, which ties a checkpoint to its problem and rule."""
    digest = hashlib.sha256()
    for condition in conditions:
        parts = [node.digest for node in condition.at(Limits()).outputs]
        digest.update(b"".join([*parts, condition.box.low.tobytes(), condition.box.high.tobytes()]))
    return digest.hexdigest()


class ProofCache:
    """The trees and the counterexamples (`points`) found so far, by the `key` of their obligation.

    `latest` holds the last tree of each obligation's name, whatever its limits were. An attempt
    with other limits starts from the splits of that tree.
    """

    def __init__(self, subject: str, path: PathLike | None = None) -> None:
        self.path = None if path is None else Path(path)
        self.trees: dict[str, Tree] = {}
        self.latest: dict[str, Tree] = {}
        self.points: dict[str, Floats] = {}
        self.unconfirmed: set[str] = set()  # Keys of trees whose leaves must be bounded again.
        self._subject = subject
        self._due = time.monotonic() + _SECONDS_BETWEEN_SAVES

    @staticmethod
    def key(obligation: Obligation) -> str:
        digest = hashlib.sha256(b"".join(node.digest for node in obligation.outputs))
        return f"{obligation.name}/{digest.hexdigest()[:32]}"

    def load(self, conditions: dict[str, Condition]) -> None:
        """Take up the saved work, if there is any."""
        if self.path is None or not self.path.exists():
            return
        manifest, arrays = read_archive(self.path, FORMAT, VERSION)
        remedy = "Delete it, or leave out --resume."
        if manifest.get("subject") != self._subject:
            raise InputError(f"{self.path}: is the checkpoint of another problem or rule. {remedy}")
        try:
            for member, array in arrays.items():
                kind, name, digest = member.split("/")
                condition = conditions[name]
                if kind == "points":
                    self.points[f"{name}/{digest}"] = array.reshape(-1, len(condition.box))
                    continue
                codes = array.astype(np.int32, casting="equiv")
                tree.validate(codes, len(condition.box) - condition.held)
                self.trees[f"{name}/{digest}"] = self.latest[name] = codes
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{self.path}: is damaged ({error}). {remedy}") from None
        self.unconfirmed = set(self.trees)

    def save_when_due(self, update: Callable[[], None]) -> None:
        """If a save is due, call `update` to bring the cache up to date, and save it."""
        if self.path is not None and time.monotonic() >= self._due:
            began = time.monotonic()
            update()
            self.save()
            now = time.monotonic()  # Saving takes a twentieth of the time at most.
            self._due = now + max(_SECONDS_BETWEEN_SAVES, 20 * (now - began))

    def save(self) -> None:
        if self.path is not None:
            trees = {f"trees/{key}": codes for key, codes in self.trees.items()}
            points = {f"points/{key}": rows for key, rows in self.points.items()}
            manifest = {"format": FORMAT, "version": VERSION, "subject": self._subject}
            write_archive(self.path, manifest, {**trees, **points})
