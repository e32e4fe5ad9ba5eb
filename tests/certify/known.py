"""Problems whose answers are known by hand.

In the base, Q is q(f) plus a wave of height 0.02. So the least ε is 0.02, and with β = 0.6 the
level is 5ε and κ is 4ε. The constraint allows a level of 0.25, and so for ε up to 0.05.
"""

import functools

import tomli_w

from tests.certify.runtime.builders import problem

EXACT = "abs(1.5*x + u) - 1"
WAVE = "0.02*cos(4*x - u)"
BASE = {
    "name": "unstable line",
    "states": {"x": [-2, 2]},
    "inputs": {"u": [-2, 2]},
    "dynamics": {"x": "1.5*x + u"},
    "constraints": {"safe": ["abs(x) <= 1.25"]},
    "barrier": {
        "state": "abs(x) - 1",
        "state_action": f"{EXACT} + {WAVE}",
        "beta": 0.6,
        "expert": {"u": "-1.2*x"},
    },
}
# Q dips in a spot 1e-5 across, and there admits an input that leaves S.
PINHOLE = {"state_action": f"{EXACT} - relu(1 - 2e5*max(abs(x - 0.61), abs(u - 0.83)))"}

known = functools.partial(problem, BASE)


def laborious(pitch, base=EXACT):
    """Q is off by exactly 0.02, but only small boxes can show that."""
    return {"state_action": f"{base} - 0.02*(sin({pitch}*x*u)**2 + cos({pitch}*x*u)**2)"}


def write(folder, **tables):
    path = folder / "problem.toml"
    path.write_text(tomli_w.dumps(known(**tables).document.plain()), encoding="utf-8")
    return path


def statuses(result):
    return {finding.name: finding.status for finding in result.findings}


def plant(states, inputs):
    return 1.5 * states + inputs


plant.vectorised = True
