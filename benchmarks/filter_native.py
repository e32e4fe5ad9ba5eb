"""Compile an exported filter with gcc, and run it on arrays."""

import subprocess
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import certify
from certify.runtime.status import STATUSES
from systems.arrays import Floats

STRICT = ("-std=c99", "-Wall", "-Wextra", "-pedantic", "-Wshadow", "-Wconversion", "-Werror")


class Answers(NamedTuple):
    decisions: certify.Decisions
    state_value: Floats
    action_value: Floats  # At the reference.
    seconds: Floats


class NativeFilter:
    def __init__(
        self, certificate: certify.Certificate, folder: Path, flags: str = "-O2", **options: Any
    ) -> None:
        _, source = certify.export_c(certificate, folder, check=False, **options)
        self.program = folder / "driver"
        self.inputs = len(certificate.problem.inputs)
        sources = [source, Path(__file__).with_name("filter_driver.c")]
        command = ["gcc", *STRICT, *flags.split(), f"-I{folder}", *sources, "-lm"]
        subprocess.run([*map(str, command), "-o", str(self.program)], check=True)

    def __call__(self, states: Floats, references: Floats) -> Answers:
        given = np.hstack([states, references]).astype(np.float64).tobytes()
        done = subprocess.run([self.program], input=given, stdout=subprocess.PIPE, check=True)
        table = np.frombuffer(done.stdout).reshape(len(states), self.inputs + 7)
        code, certified, margin, state_margin, *rest = table[:, self.inputs :].T
        status = np.array([each.value for each in STATUSES])[code.astype(int)]
        chosen = table[:, : self.inputs]
        decisions = certify.Decisions(chosen, status, certified == 1, margin, state_margin)
        return Answers(decisions, *rest)
