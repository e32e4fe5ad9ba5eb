"""Put named dense layers in order, where their names and shapes allow just one reading."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby, islice, pairwise

from systems.errors import InputError
from systems.networks import vocabulary
from systems.networks.dense import OTHER_FORMS, DenseLayer, listed

# The search for orders gives up after trying this many layers in a place.
_MAX_TRIES = 10_000


def ordered(layers: list[DenseLayer], containers: Mapping[str, str]) -> list[DenseLayer]:
    """The one chain that the layers form. `containers` has the dictionary that held each."""
    orders = _orders(layers)
    if len(orders) != 1:
        shapes = [f"{x.name} ({x.weight.shape[1]}→{len(x.weight)})" for x in layers]
        raise InputError(
            f"its layers {'fit in several orders' if orders else 'do not form one chain'}: "
            f'{listed(shapes, 24)}. List those of one network in order, as layers = ["…", …]'
            f"{_module_hint(layers)}. {OTHER_FORMS}"
        )
    (chain,) = orders
    if (cut := _start_of_second_network(chain, containers)) is not None:
        names = [layer.name for layer in chain]
        raise InputError(
            f"may hold one network or several: {names[cut]} fits after {names[cut - 1]}, but "
            f"could also start a network of its own. Choose one, as layers = {_toml(names[:cut])} "
            f"or layers = {_toml(names[cut:])}, or join them, as layers = {_toml(names)}."
        )
    return chain


def _toml(names: str | Sequence[str]) -> str:
    return json.dumps(names, ensure_ascii=False)


def _module_hint(layers: Sequence[DenseLayer]) -> str:
    modules = sorted({layer.name.rpartition(".")[0] for layer in layers} - {""})
    choices = listed([f"layers = {_toml(module)}" for module in modules])
    return f", or name its module ({choices})" if len(modules) > 1 else ""


def _orders(layers: list[DenseLayer]) -> list[list[DenseLayer]]:
    """Up to two orders that the shapes allow, where names that differ in a number count upwards."""
    series: dict[str, list[DenseLayer]] = {}
    for layer in sorted(layers, key=lambda x: [int(n[:18]) for n in re.findall("[0-9]+", x.name)]):
        # Keras numbers its layers dense, dense_1, dense_2.
        name = re.sub(r"\bdense$", "dense_0", layer.name)
        series.setdefault(re.sub("[0-9]+", "#", name), []).append(layer)
    tries = iter(range(_MAX_TRIES))

    def extend(
        done: list[DenseLayer], queues: list[list[DenseLayer]]
    ) -> Iterator[list[DenseLayer]]:
        if len(done) == len(layers):
            yield done
        for at, queue in enumerate(queues):
            if queue and (not done or len(done[-1].weight) == queue[0].weight.shape[1]):
                if next(tries, None) is None:
                    return
                yield from extend([*done, queue[0]], [*queues[:at], queue[1:], *queues[at + 1 :]])

    found = list(islice(extend([], list(series.values())), 2))
    gave_up = next(tries, None) is None
    return [layers, layers] if gave_up else found


def _start_of_second_network(chain: list[DenseLayer], containers: Mapping[str, str]) -> int | None:
    """The first place where the chain could just as well be two networks that happen to fit."""
    # A run is a stretch of layers whose names differ only in their last number.
    runs = [re.sub(r"[0-9]+(?=[^0-9]*$)", "#", layer.name) for layer in chain]
    lengths = [size for _, run in groupby(runs) for size in [len(list(run))] for _ in range(size)]
    sharing = Counter(containers[layer.name] for layer in chain)
    for at, (first, second) in enumerate(pairwise(chain), 1):
        own_first, own_second = _differing_parts(first.name, second.name)
        holders = {containers[first.name], containers[second.name]}
        is_apart = len(holders) > 1
        if is_apart and any(sharing[holder] > 1 for holder in holders):
            return at  # They were saved as two state dictionaries.
        if at > 1 and _looks_like_an_output(first, second, chain[0].weight.shape[1]):
            return at
        is_part = [_is_part(own_first), _is_part(own_second)]
        is_lone = [lengths[at - 1] == 1, lengths[at] == 1]
        is_numbered = runs[at - 1] == runs[at]
        if all(is_part) or (is_numbered and not vocabulary.words(own_first)):
            continue
        if (is_part[0] and is_lone[0]) or (is_part[1] and is_lone[1]):
            continue  # Such as a last layer `out` after a module `body`.
        roles = [_roles(own_first), _roles(own_second)]
        if (
            second.weight.shape[1] == chain[0].weight.shape[1]
            or (all(roles) and roles[0] != roles[1])
            or not (is_numbered or any(is_lone))
            or (is_apart and not is_numbered)
        ):
            return at
    return None


def _looks_like_an_output(layer: DenseLayer, following: DenseLayer, inputs: int) -> bool:
    """Whether a layer narrows to one value, or to as many as the inputs before widening again."""
    width, before = layer.weight.shape
    return width < before and (width == 1 or width == inputs < len(following.weight))


def require_activations_between(layers: Sequence[DenseLayer]) -> None:
    """Refuse one activation for all if nn.Sequential's numbers leave no place for one of them.

    In 0, 1, 3 nothing stands between the first two layers. 0, 1, 2 may be an nn.ModuleList.
    """
    gaps = {}
    for first, second in pairwise(layer.name for layer in layers):
        (module, number), (other, following) = (x.rpartition(".")[::2] for x in (first, second))
        if module == other and re.fullmatch(r"[0-9]{1,9} [0-9]{1,9}", f"{number} {following}"):
            gaps[module, int(following) - int(number)] = (first, second)
    for (module, gap), (first, second) in gaps.items():
        if gap == 1 and any(other == module and wider > 1 for other, wider in gaps):
            raise InputError(
                f"its layers are numbered as if no activation stood between {first} and {second}. "
                f"Give activation as a list of {len(layers) - 1} names, one for each hidden layer, "
                'with "linear" where there is none.'
            )


def _differing_parts(first: str, second: str) -> tuple[str, str]:
    """The two names, without the modules that hold both."""
    ours, theirs = first.split("."), second.split(".")
    while len(ours) > 1 and len(theirs) > 1 and ours[0] == theirs[0]:
        del ours[0], theirs[0]
    return ".".join(ours), ".".join(theirs)


def _is_part(name: str) -> bool:
    """Whether a name such as fc2 or output_layer can only mean a part of a network."""
    outermost = vocabulary.words(name.partition(".")[0])
    return bool(outermost) and all(map(vocabulary.PART.fullmatch, vocabulary.words(name)))


def _roles(name: str) -> set[str]:
    return set(filter(vocabulary.ROLE.fullmatch, vocabulary.words(name)))
