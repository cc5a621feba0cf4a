"""`display(...)` on a locus shows in the notebook's cell. The locus needs no IPython for that."""

from __future__ import annotations

import io
from contextlib import suppress
from types import ModuleType
from typing import Any

from dcesh_ray.node import Node
from dcesh_ray.process.streams import Streams
from dcesh_ray.serialize.crossing import Packer
from dcesh_ray.shipping.edits import ipython

MODULE = "IPython.core.display_functions"

_FORMATS = {
    "_repr_html_": "text/html",
    "_repr_markdown_": "text/markdown",
    "_repr_svg_": "image/svg+xml",
    "_repr_png_": "image/png",
    "_repr_jpeg_": "image/jpeg",
    "_repr_latex_": "text/latex",
    "_repr_json_": "application/json",
}
_PASSED_ON = ("metadata", "display_id", "update", "clear")


def _bundle(obj: Any) -> dict[str, Any]:
    bundle = {"text/plain": repr(obj)}
    if isinstance(obj, type):
        return bundle
    for method, mime in (*_FORMATS.items(), ("_repr_mimebundle_", None)):
        found = getattr(obj, method)() if hasattr(type(obj), method) else None
        if (found := found[0] if isinstance(found, tuple) else found) is not None:
            bundle.update({mime: found} if mime else found)
    if type(obj).__module__ == "matplotlib.figure":
        with suppress(Exception), io.BytesIO() as image:
            obj.savefig(image, format="png", bbox_inches="tight")
            return {"text/plain": repr(obj), "image/png": image.getvalue()}
    return bundle


class Display:
    """The locus's end."""

    def __init__(self, node: Node, streams: Streams) -> None:
        self._node, self._streams = node, streams

    def __call__(self, *objects: Any, raw: bool = False, **options: Any) -> None:
        options = {name: options[name] for name in _PASSED_ON if options.get(name)}
        for obj in objects:
            self._send(obj if raw else _bundle(obj), options)

    def clear_output(self, wait: bool = False) -> None:
        self._send(None, {"wait": wait})

    def _send(self, bundle: dict[str, Any] | None, options: dict[str, Any]) -> None:
        parcel = Packer(self._node.endpoint, (bundle, options), pointers={}).pack()
        self._streams.send("display", parcel)

    def replace_in(self, module: ModuleType) -> None:
        vars(module).update(display=self, clear_output=self.clear_output)


def show(bundle: dict[str, Any] | None, options: dict[str, Any]) -> None:
    """The driver's end."""
    if ipython() is None:
        if bundle is not None:
            print(bundle.get("text/plain", ""))
        return
    from IPython.display import clear_output, display

    if bundle is None:
        clear_output(**options)
    else:
        display(bundle, raw=True, **options)
