"""A notebook's `display(...)` and plots on a locus, which needs no IPython for them."""

from __future__ import annotations

import io
import sys
import uuid
from contextlib import suppress
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any

from dcesh_ray.node import Node, housekeeping
from dcesh_ray.process.printing import Streams
from dcesh_ray.serialize.crossing import Packer
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.shipping.edits import ipython

_FIGURE_SECONDS = 30
DISPLAY_MODULE = "IPython.core.display_functions"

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
    """Stands in for IPython's `display` on a locus."""

    def __init__(self, node: Node, streams: Streams) -> None:
        self._node, self._streams = node, streams

    def __call__(self, *objects: Any, raw: bool = False, **options: Any) -> Any:
        options = {name: options[name] for name in _PASSED_ON if options.get(name)}
        if options.get("display_id") is True:
            options["display_id"] = uuid.uuid4().hex
        for obj in objects:
            self._send(obj if raw else _bundle(obj), options)
        if (own := options.get("display_id")) is None:
            return None
        show = partial(self, display_id=own)
        return SimpleNamespace(display_id=own, display=show, update=partial(show, update=True))

    def announce_figures(self) -> None:
        """Tell a notebook that this locus has plots which nobody has shown."""
        numbers = getattr(sys.modules.get("matplotlib.pyplot"), "get_fignums", None)
        if numbers is not None and numbers():
            self._streams.send("figures", Packer(self._node.endpoint, self._node.node_id).pack())

    def clear_output(self, wait: bool = False) -> None:
        self._send(None, {"wait": wait})

    def _send(self, bundle: dict[str, Any] | None, options: dict[str, Any]) -> None:
        parcel = Packer(self._node.endpoint, (bundle, options), pointers={}).pack()
        self._streams.send("display", parcel)

    def replace_in(self, module: ModuleType) -> None:
        vars(module).update(display=self, clear_output=self.clear_output)


def show_display(bundle: dict[str, Any] | None, options: dict[str, Any]) -> None:
    """Show in the driver what a locus has displayed. With no `bundle`, clear the output."""
    if ipython() is None:
        if bundle is not None:
            print(bundle.get("text/plain", ""))
        return
    from IPython.display import clear_output, display

    if bundle is None:
        clear_output(**options)
    else:
        display(bundle, raw=True, **options)


class Figures:
    """In a notebook: shows the loci's open plots when a cell ends, as IPython does its own."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._holders: set[NodeId] = set()

    def expect(self, holder: NodeId) -> None:
        if (shell := ipython()) is not None:
            self._holders.add(holder)
            shell.events.register("post_execute", self._show)

    def _show(self) -> None:
        ipython().events.unregister("post_execute", self._show)
        holders, self._holders = sorted(self._holders), set()
        if not self._node.is_closed:
            answers = housekeeping.ask_all(self._node, holders, _take_figures, _FIGURE_SECONDS)
            for bundle in (bundle for bundles in answers.values() for bundle in bundles):
                show_display(bundle, {})


def _take_figures(node: Node) -> list[dict[str, Any]]:
    with node.lock:
        if node.incoming.has_users_calls():  # A job may still be drawing.
            return []
    pyplot = sys.modules["matplotlib.pyplot"]
    bundles = [_bundle(pyplot.figure(number)) for number in pyplot.get_fignums()]
    pyplot.close("all")
    return bundles
