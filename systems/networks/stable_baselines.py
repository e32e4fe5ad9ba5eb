"""The networks of an agent that stable-baselines3 saved as a zip.

`policy.pth` holds the weights of all its networks, and `data` holds its settings as JSON. The
actor is read as `predict(observation, deterministic=True)` computes it.
"""

import base64
import io
import json
import re
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from systems.errors import InputError
from systems.expressions import graph
from systems.io.files import located
from systems.io.pickles import PickleReader, is_torch_stream, read_member
from systems.io.zip_files import open_zip
from systems.networks.activations import from_class_name
from systems.networks.dense import LoadOptions, Scaling, constants, listed, real, shown
from systems.networks.entries import Entry, Unreadable, flatten
from systems.networks.named_layers import chosen_layers, read_layers, stored_layers
from systems.networks.network import Network

# The modules of each network, in the order in which they are applied.
_NETWORKS = {
    "actor": (
        "mlp_extractor.shared_net",
        "mlp_extractor.policy_net",
        "action_net",
        "actor.latent_pi",
        "actor.mu",
    ),
    "value": ("mlp_extractor.shared_net", "mlp_extractor.value_net", "value_net"),
    "critic.qf0": ("critic.qf0",),
    "critic.qf1": ("critic.qf1",),
    "q_net": ("q_net",),
}
# The library's own settings that concern training alone, or that `read_agent` reads itself.
_KNOWN_SETTINGS = re.compile(
    r"_\w+|policy_class|policy_kwargs|\w+_space|clip_range(_vf)?|normalize_advantage|\w+_coef"
    r"|\w*buffer\w*|\w*noise\w*|exploration\w*|target_\w+|\w+_schedule|\w*freq|batch_norm_stats\w*"
    r"|cg_\w+|line_search\w+|max_grad_norm|use_sde\w*"
)
_KNOWN_POLICY_SETTINGS = re.compile(
    r"activation_fn|net_arch|squash_output|use_sde|use_expln|full_std|log_std_init|clip_mean"
    r"|normalize_images|optimizer_\w+"
)
_KNOWN_MEMBERS = re.compile(
    r"data|policy\.pth|.*optimizer\.pth|pytorch_variables\.pth|_stable_baselines3_version"
    r"|system_info\.txt"
)
_VEC_NORMALIZE = (
    "stable-baselines3 keeps the statistics of VecNormalize in another file. If the agent was "
    "trained with them, the expression that calls the network must apply them."
)


def read_agent(archive: zipfile.ZipFile, reader: PickleReader, options: LoadOptions) -> Network:
    data = _settings(archive)
    policy = _table(data.get("policy_kwargs"))
    with located("policy.pth"):
        entries = flatten(_weights(read_member(archive, "policy.pth"), reader))
    networks = _networks(entries)
    names = _choose(networks, entries, options)
    is_actor = bool(names) and names == networks.get("actor")
    is_on_policy = "action_net.weight" in entries
    is_squashed = is_actor and (not is_on_policy or bool(policy.get("squash_output")))
    if is_actor and not is_on_policy and data.get("use_sde"):
        entries["data.use_sde.clip_mean"] = Entry(policy.get("clip_mean", 2.0) or None)
    notes = [_VEC_NORMALIZE]
    stored = None
    after: list[Scaling] = []
    if names in networks.values():
        options = replace(options, layers=names)
        if hidden := _activation(data, policy, is_on_policy):
            stored = [*[hidden] * (len(names) - 1), "tanh" if is_squashed else "linear"]
        elif is_squashed and options.output_activation is None:
            options = replace(options, output_activation="tanh")
    if is_actor:
        after = _action_limits(_table(data.get("action_space")), reader, is_squashed)
        notes.append("This is the actor's deterministic action, without its exploration noise.")
    for name in entries.keys() & {"log_std", "actor.log_std"}:
        entries[name] = Entry(None)  # It sets the exploration noise alone.
    entries |= _other_entries(archive, data, policy, reader, is_on_policy)
    return read_layers(
        entries, options, stored=stored, after=after, notes=notes, precisions=reader.precisions
    )


def _settings(archive: zipfile.ZipFile) -> dict[str, Any]:
    if "data" not in archive.namelist():
        return {}
    try:
        return _table(json.loads(read_member(archive, "data")))
    except (RecursionError, ValueError):
        raise InputError("its settings in `data` are damaged. Save the agent again.") from None


def _table(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _weights(content: bytes, reader: PickleReader) -> Any:
    if is_torch_stream(content):
        return reader.torch_stream(content)
    inner = open_zip(io.BytesIO(content), reader.remaining)
    return reader.torch_zip(inner, "".join(inner.namelist()[:1]).partition("/")[0])


def _networks(entries: Mapping[str, Entry]) -> dict[str, list[str]]:
    """The layers of each network that the agent has, in order."""
    layers = sorted(stored_layers(entries), key=lambda name: (len(name), name))
    networks = {
        network: [name for part in parts for name in layers if f"{name}.".startswith(f"{part}.")]
        for network, parts in _NETWORKS.items()
    }
    return {network: names for network, names in networks.items() if names}


def _choose(
    networks: Mapping[str, list[str]], entries: Mapping[str, Entry], options: LoadOptions
) -> list[str]:
    chosen = options.layers
    if chosen is None and networks:
        choices = listed([f'layers = "{name}"' for name in networks])
        raise InputError(f"is a stable-baselines3 agent. Choose one of its networks: {choices}.")
    if isinstance(chosen, str) and chosen in networks:
        return networks[chosen]
    names = chosen_layers(stored_layers(entries), chosen)
    return sorted(names, key=lambda name: (len(name), name)) if isinstance(chosen, str) else names


def _activation(data: Mapping[str, Any], policy: Mapping[str, Any], is_on_policy: bool) -> str:
    """The activation of the hidden layers, or "" if a policy of the user's own may set another."""
    if "activation_fn" in policy:
        return from_class_name(str(policy["activation_fn"]))
    module = str(_table(data.get("policy_class")).get("__module__"))
    is_standard = module.partition(".")[0] in ("stable_baselines3", "sb3_contrib")
    return ("tanh" if is_on_policy else "relu") if is_standard else ""


def _unpickled(setting: Mapping[str, Any], reader: PickleReader) -> Any:
    """A setting that JSON cannot hold is stored as a pickle in base 64."""
    try:
        return reader.plain(base64.b64decode(setting[":serialized:"]))
    except (KeyError, TypeError, ValueError):
        return Unreadable("a pickled object")


def _action_limits(
    space: Mapping[str, Any], reader: PickleReader, is_squashed: bool
) -> list[Scaling]:
    """How `predict` brings an action into its box. A discrete space has no limits."""
    contents = getattr(_unpickled(space, reader), "contents", {})
    if "low" not in contents and "low" not in space:
        return []
    try:
        # Beside the pickle, the limits are also given as NumPy prints them.
        low, high = (
            np.ravel(contents[end]).astype(np.float64)
            if end in contents
            else np.array(re.sub(r"[][,]", " ", str(space[end])).split(), dtype=np.float64)
            for end in ("low", "high")
        )
    except (KeyError, TypeError, ValueError):
        raise InputError("the limits of its action_space are damaged. Save it again.") from None
    low, high = real("action_space.low", low), real("action_space.high", high)
    limits = f"between {shown(low)} and {shown(high)}, the limits of the action space"
    if not is_squashed:
        return [
            Scaling(
                f"y clipped to {limits}",
                lambda y: graph.clip(y, constants(y, low), constants(y, high)),
            )
        ]
    return [
        Scaling(
            f"y taken from between −1 and 1 to {limits}",
            lambda y: constants(y, low) + (y + 1) * 0.5 * (constants(y, high) - constants(y, low)),
        )
    ]


def _other_entries(
    archive: zipfile.ZipFile,
    data: Mapping[str, Any],
    policy: Mapping[str, Any],
    reader: PickleReader,
    is_on_policy: bool,
) -> dict[str, Entry]:
    """All else in the zip. What the library itself writes for training is given no value."""
    settings = {}
    for name, value in data.items():
        if _KNOWN_SETTINGS.fullmatch(name):
            value = None
        elif ":serialized:" in _table(value):
            value = _unpickled(value, reader)
        settings[name] = value
    settings["policy_kwargs"] = {
        name: value
        for name, value in policy.items()
        if not _KNOWN_POLICY_SETTINGS.fullmatch(name) and not name.startswith(":")
    }
    extractor = str(policy.get("features_extractor_class", "FlattenExtractor"))
    if "FlattenExtractor" not in extractor:
        settings["policy_kwargs"]["features_extractor_class"] = Unreadable("code of its own")
    others: dict[str, Any] = {"data": settings}
    # An on-policy agent keeps its last raw observation only if VecNormalize changed it.
    if is_on_policy and data.get("_last_original_obs") is not None:
        others["VecNormalize"] = Unreadable("kept in another file")
    for name in archive.namelist():
        if not _KNOWN_MEMBERS.fullmatch(name):
            others[name] = Unreadable("another file in the zip")
        elif name not in ("data", "policy.pth"):
            others[name] = None
    return flatten(others)
