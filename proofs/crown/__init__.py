"""The auto_LiRPA back end. It does not round outward, so it only proposes boxes."""

from importlib.util import find_spec

from proofs.obligation import Backend
from systems.errors import InputError

REMEDY = "pip install appdirs packaging pyyaml tqdm && pip install --no-deps auto_LiRPA"


def crown_backend() -> Backend:
    if any(
        find_spec(name) is None for name in ("auto_LiRPA", "appdirs", "packaging", "yaml", "tqdm")
    ):
        raise InputError(f"--backend auto_lirpa needs auto_LiRPA. Run: {REMEDY}")
    from proofs.crown.bounder import CrownBounder

    return CrownBounder
