"""Export of `results.tree` to GraphML, node-link JSON, DOT and a DataFrame."""

import io
import json
import math
import numbers
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree.ElementTree import ParseError

from pyomo_mersp.errors import InputError
from pyomo_mersp.extras import require
from pyomo_mersp.files import write_atomically
from pyomo_mersp.search.tree.schema import (
    EDGE_ATTRIBUTES,
    NODE_ATTRIBUTES,
    SCHEMA_VERSION,
    STATUS_COLOURS,
    check_tree,
)

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd

__all__ = ["FORMATS", "read_tree", "to_dataframe", "write_tree"]

FORMATS = (".graphml", ".json", ".dot")

_Attributes = dict[str, Any]
_JSON_SUFFIX = "_json"
_UNSAFE_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def write_tree(tree: "nx.DiGraph", path: str | os.PathLike[str]) -> None:
    """Write `tree`, a `results.tree`, in the one of FORMATS that the suffix of `path` names."""
    check_tree(tree)
    writers = {".graphml": _to_graphml, ".json": _to_json, ".dot": _to_dot}
    content = _for_suffix(writers, path, "written to")(tree)
    try:
        write_atomically(path, content)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


def read_tree(path: str | os.PathLike[str]) -> "nx.DiGraph":
    """Read the GraphML or JSON file at `path` that `write_tree` made."""
    import networkx as nx

    reader = _for_suffix({".graphml": _from_graphml, ".json": _from_json}, path, "read from")
    try:
        tree = reader(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    except (ValueError, KeyError, TypeError, AttributeError, ParseError, nx.NetworkXError) as error:
        raise InputError(f"{path} is damaged, or not from write_tree ({error!r}).") from error
    version = tree.graph.get("schema_version")
    if version != SCHEMA_VERSION:
        raise InputError(
            f"{path} has schema_version {version!r}, and this release reads {SCHEMA_VERSION}. "
            "Read it with the release that wrote it, or with networkx."
        )
    return tree


def to_dataframe(tree: "nx.DiGraph") -> "pd.DataFrame":
    """One row per node of `tree`, with its parent and the decision that leads to it."""
    check_tree(tree)
    pandas = require("pandas", "data", "A tree as a DataFrame")
    rows = {node: dict(attributes) for node, attributes in tree.nodes(data=True)}
    for parent, node, attributes in tree.edges(data=True):
        rows[node].update(attributes, parent=parent)
    types = dict.fromkeys(["parent", "value", "order"], "Int64") | {"psi": float, "label": object}
    index = pandas.Index(list(rows), name="node")
    return pandas.DataFrame(
        {
            name: pandas.Series([row.get(name) for row in rows.values()], index, types.get(name))
            for name in ("parent", *EDGE_ATTRIBUTES, *NODE_ATTRIBUTES)
        }
    )


def _for_suffix(choices: dict[str, Any], path: str | os.PathLike[str], verb: str) -> Any:
    if (suffix := Path(path).suffix.lower()) not in choices:
        raise InputError(
            f"A tree cannot be {verb} '{path}'. The name must end in one of {', '.join(choices)}."
        )
    return choices[suffix]


def _encoded(value: Any) -> Any:
    """Strict JSON, which has neither tuples nor infinity. Other kinds of label become text."""
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value) if math.isfinite(value) else {"float": str(float(value))}
    if isinstance(value, tuple | list):
        return [_encoded(item) for item in value]
    return str(value)


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(_decoded(item) for item in value)
    return float(value["float"]) if isinstance(value, dict) else value


def _converted(tree: "nx.DiGraph", convert: Callable[[_Attributes], _Attributes]) -> "nx.DiGraph":
    import networkx as nx

    copy = nx.DiGraph()
    copy.graph.update(convert(tree.graph))
    copy.add_nodes_from((node, convert(data)) for node, data in tree.nodes(data=True))
    copy.add_edges_from((u, v, convert(data)) for u, v, data in tree.edges(data=True))
    return copy


def _json_text(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False, allow_nan=False)
    return _UNSAFE_IN_XML.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def _to_json(tree: "nx.DiGraph") -> bytes:
    import networkx as nx

    plain = _converted(tree, lambda data: {name: _encoded(value) for name, value in data.items()})
    return (_json_text(nx.node_link_data(plain, edges="edges")) + "\n").encode()


def _from_json(content: bytes) -> "nx.DiGraph":
    import networkx as nx

    plain = nx.node_link_graph(json.loads(content), edges="edges")
    return _converted(plain, lambda data: {name: _decoded(value) for name, value in data.items()})


def _to_graphml(tree: "nx.DiGraph") -> bytes:
    import networkx as nx

    stream = io.BytesIO()
    nx.write_graphml(_converted(tree, _graphml_attributes), stream)
    return stream.getvalue()


def _graphml_attributes(data: _Attributes) -> _Attributes:
    """GraphML holds scalars only. Anything else goes as JSON, under a name that says so."""
    stored: _Attributes = {}
    for name, value in data.items():
        if value is None:
            continue
        plain = float(value) if isinstance(value, float) else _encoded(value)
        is_unsafe_text = isinstance(plain, str) and _UNSAFE_IN_XML.search(plain)
        # One key has one type, and labels may mix integers and text.
        if isinstance(plain, list | dict) or is_unsafe_text or _is_numeric_label(name, plain):
            stored[name + _JSON_SUFFIX] = _json_text(_encoded(value))
        else:
            stored[name] = plain
    return stored


def _is_numeric_label(name: str, value: Any) -> bool:
    return name == "label" and not isinstance(value, str)


def _from_graphml(content: bytes) -> "nx.DiGraph":
    import networkx as nx

    stored = nx.read_graphml(io.BytesIO(content), node_type=int)
    del stored.graph["node_default"], stored.graph["edge_default"]
    tree = _converted(stored, _plain_attributes)
    for _, data in tree.nodes(data=True):
        data.update({name: None for name in NODE_ATTRIBUTES if name not in data})
    for _, _, data in tree.edges(data=True):
        data.update({name: None for name in EDGE_ATTRIBUTES if name not in data})
    return tree


def _plain_attributes(stored: _Attributes) -> _Attributes:
    return {
        name.removesuffix(_JSON_SUFFIX): (
            _decoded(json.loads(value)) if name.endswith(_JSON_SUFFIX) else value
        )
        for name, value in stored.items()
    }


def _to_dot(tree: "nx.DiGraph") -> bytes:
    lines = [
        "digraph search {",
        f'  comment="pyomo_mersp search tree, schema_version {SCHEMA_VERSION}";',
        '  node [shape=box, style="filled,rounded"];',
    ]
    for node, data in tree.nodes(data=True):
        text = f"{data['status']}\nbound {data['bound']:.6g}"
        if data["count"] > 1:
            text += f"\n{data['count']:,} nodes"
        translucent = STATUS_COLOURS[data["status"]] + "80"
        lines.append(f'  {node} [label={_dot_text(text)}, fillcolor="{translucent}"];')
    for parent, node, decision in tree.edges(data="decision"):
        lines.append(f"  {parent} -> {node} [label={_dot_text(decision or '')}];")
    return "\n".join([*lines, "}\n"]).encode(errors="backslashreplace")


def _dot_text(text: str) -> str:
    """Graphviz reads backslash escapes and HTML entities even in a quoted string."""
    text = text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
    text = re.sub(r"&(?=#?\w+;)", "&amp;", text)
    return '"' + _UNSAFE_IN_XML.sub(" ", text) + '"'
