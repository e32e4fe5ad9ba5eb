"""The distributions that a statistical bound can be about, in the words that certificates store.

Stored certificates hold these strings, so they must never change.
"""

import re

UNIFORM = "a point, uniform among those that meet the obligation's premises"
LOGGED_ROW = "a row from the log's distribution, if it meets the premises"
LOGGED_EPISODE = "a whole episode from the log's distribution, if it meets the premises"
LOGGED = {"row": LOGGED_ROW, "episode": LOGGED_EPISODE}

_RUNS = re.compile(
    r"the runs of ([1-9]\d{0,2}(?:,\d{3}){0,4}) steps under the reference '(.*)', from uniform "
    r"starts in the safe set and with uniform disturbances,( parameters and sensor errors,)?",
    re.DOTALL | re.ASCII,
)
_PLAIN_NAME = re.compile(r"<lambda>|[\w./-]{1,60}")


def closed_loop_runs(horizon: int, policy: str, is_uncertain: bool = False) -> str:
    """Runs of `horizon` steps through the filter, under the reference policy of that name.

    `is_uncertain` says that the problem has parameters or a sensor error.
    """
    return (
        f"the runs of {horizon:,} steps under the reference '{policy}', from uniform "
        "starts in the safe set and with uniform disturbances,"
    ) + " parameters and sensor errors," * is_uncertain


def restated_runs(stored: str) -> str | None:
    """A stored description of runs, made safe to quote. None if sacbf cannot have written it.

    The policy's name is the user's own text, so it is kept only if it is a plain name or path.
    """
    if not (match := _RUNS.fullmatch(stored)):
        return None
    policy = match[2] if _PLAIN_NAME.fullmatch(match[2]) else "unnamed"
    return closed_loop_runs(int(match[1].replace(",", "")), policy, bool(match[3]))
