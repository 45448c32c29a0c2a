"""The order of result.json's keys, which carries meaning that JSON does not keep.

The parameters' order indexes `covariance` and `steps`, and that of the model's `sigma` gives each term its nodes. So
the order is written down as lists. In a file without them, it is recovered from the last GMM step.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..errors import InputError
from ..inputs.model import Model, specification_of
from ..inputs.table import Table
from ..problem.build import build_problem
from ..problem.design import single_term

_FLAT = ("parameters", "tests")
"""Their entries are read by name."""
_COLUMNS = ["moment", "observed", "model", "term", "mean", "sd", "5%", "25%", "50%", "75%", "95%"]
_COLUMNS += ["step", "seconds", "objective", "violation", "starts", "converged", "characteristic"]
_COLUMNS += [name + end for name in ("willingness", "cost", "fixed_cost", "ratio") for end in ("", "_se")]
_COLUMNS += ["ratio_lower", "ratio_upper"]


def key_orders(node: Any, at: tuple[str | int, ...] = ()) -> Iterator[dict[str, Any]]:
    """For each object, its path and its keys, with those whose values are floats that a formatter may write as 1."""
    if isinstance(node, dict):
        whole = [key for key, value in node.items() if _looks_whole(value)]
        if at and (len(node) > 1 or whole):
            yield {"at": at, "keys": list(node)} | ({"floats": whole} if whole else {})
        for key, value in node.items() if not (len(at) in (1, 3) and at[-1] in _FLAT) else ():
            yield from key_orders(value, (*at, key))
    elif isinstance(node, list) and node and isinstance(node[0], dict):
        for position, value in enumerate(node):
            yield from key_orders(value, (*at, position))


def restore_order(document: dict[str, Any]) -> None:
    for entry in document["order"]:
        with suppress(LookupError):  # A part that is gone is missed, if at all, by whatever reads it.
            node = document
            for key in entry["at"]:
                node = node[key]
            arrange(node, entry["keys"])
            for key in entry.get("floats", ()):
                node[key] = np.array(node[key], dtype=float).tolist()


def recover_order(document: dict[str, Any], inputs: Mapping[str, Table]) -> None:
    """For a file that does not list its order. It raises `InputError` where two orders are possible."""
    parameters, demand, products = document["parameters"], document["model"]["demand"], inputs["products"]
    errors = np.sqrt(np.diag(np.array(document["covariance"], dtype=float)))
    places = list(zip(np.array(document["steps"][-1], dtype=float), errors, strict=True))

    def fits(name: str, place: int) -> bool:
        estimate, error = np.array([parameters[name]["estimate"], parameters[name]["se"]], dtype=float)
        same = np.isclose([estimate, error], places[place], 1e-12, 0, equal_nan=True)
        return bool(same[0] and (same[1] or np.isnan(error)))

    def label(key: str, table: Table = products) -> str:
        return single_term(key, table, "the model").label

    shuffled = list(document)[:3] != ["format", "kind", "version"]
    if shuffled or not all(map(fits, parameters, range(len(places)))):
        options = {name: [place for place in range(len(places)) if fits(name, place)] for name in parameters}
        if not all(options.values()):
            if shuffled:
                raise InputError("its estimates are not those of its last step")
            return
        tied = [name for key in demand.get("sigma", ()) if len(options[name := f"sigma[{label(key)}]"]) > 1]
        if len({options[name][0] for name in tied}) < len(tied):
            raise InputError(f"nothing tells {tied[0]} from another sigma of the same value")
        found: dict[int, str] = {}
        for name in sorted(options, key=lambda name: len(options[name])):
            found[min(set(options[name]) - set(found))] = name
        arrange(parameters, [found[place] for place in range(len(places))])
    rank = {name: place for place, name in enumerate(parameters)}
    before = repr(demand)
    with suppress(InputError):  # An order that is wrong for want of a label is caught below.
        sigma, pi = demand.get("sigma", {}), demand.get("pi", {})
        arrange(sigma, sorted(sigma, key=lambda key: rank.get(f"sigma[{label(key)}]", 0)))
        ranks = {
            key: {each: rank.get(f"pi[{label(key)},{label(each, inputs['agents'])}]", 0) for each in entries}
            for key, entries in pi.items()
        }
        for key, own in ranks.items():
            arrange(pi[key], sorted(own, key=own.__getitem__))
        arrange(pi, sorted(pi, key=lambda key: min(ranks[key].values(), default=len(rank))))
    arrange((document["model"].get("integration") or {}).get("demographics", {}), inputs["agents"].names)
    for columns in (document["history"], *document["tables"].values()):
        arrange(columns, [*_COLUMNS, *parameters])
    if before != repr(demand) or shuffled:
        _follow_the_model(document, inputs)


def arrange(node: dict[str, Any], keys: Iterable[str]) -> None:
    """Put these keys first, in this order."""
    for key in dict.fromkeys([*(key for key in keys if key in node), *node]):
        node[key] = node.pop(key)


def _follow_the_model(document: dict[str, Any], inputs: Mapping[str, Table]) -> None:
    """Parameters of equal value may have changed places. The model, once rebuilt, says where each belongs."""
    spec = specification_of(Model(**document["model"])).model_copy(update={"integration": None})
    names = build_problem(spec, inputs["products"], inputs["agents"], for_estimation=False).parameters.names
    parameters = document["parameters"]
    sigmas = [place for place, name in enumerate(names) if name.startswith("sigma[")]
    values = np.array([[parameters[name]["estimate"] for name in names], document["steps"][-1]], dtype=float)
    if not np.allclose(values[0, sigmas], values[1, sigmas], 1e-12, 0, equal_nan=True):
        raise InputError("the order of its sigmas cannot be told")
    places = [list(parameters).index(name) for name in names]
    document["covariance"] = np.array(document["covariance"], dtype=float)[np.ix_(places, places)]
    document["steps"] = np.array(document["steps"], dtype=float)[:, places].tolist()
    arrange(parameters, names)


def _looks_whole(value: Any) -> bool:
    values = value if isinstance(value, list) else [value]
    return bool(values) and all(isinstance(each, float) and each.is_integer() for each in values)
