"""The report's pictures, and the switches that choose among them. Style rules do the switching."""

from collections.abc import Callable
from dataclasses import dataclass

from claire_py.results.report.pictures import Plane
from claire_py.runtime.world import World

_LAYERS = ("fixed", "before", "after", "edges", "posed", "final", "confidence", "det", "mesh")
_SHOWN = {"flicker": "Flicker", "fixed": "Fixed", "after": "Warped", "before": "Moving, before"}
_OVERLAYS = {
    "none": "Nothing",
    "edges": "Fixed edges",
    "final": "Agreement",
    "posed": "Agreement before deforming",
    "confidence": "Confidence",
    "det": "det J",
    "mesh": "Deformed grid",
}
_BLOCKS = (
    "Each block is a small part of one image that was sought in the other. "
    "Blue blocks match best where the map puts them, orange ones somewhere else, and grey ones "
    "cannot tell. Clear parts were not compared."
)
_LEGENDS = {
    "none": "In a good result, nothing jumps as the images flicker.",
    "edges": "The red edges of the fixed image should follow the warped one.",
    "final": f"{_BLOCKS} A deformation can force agreement, so see also what agreed before it.",
    "posed": f"{_BLOCKS} This is after the linear stages.",
    "confidence": "The more orange a place is, the less the images bear the map out there: they "
    "differ, one of them lacks it, the map strains much, or there is nothing to see.",
    "det": "Without the linear map: blue ¼, white 1, red 4, green folded.",
    "mesh": "Without the linear map.",
}


def _switches(group: str, title: str, labels: dict[str, str], chosen: str) -> str:
    buttons = [
        f'<label><input type="radio" name="{group}" id="{group}-{key}"'
        f"{' checked' * (key == chosen)}>{label}</label>"
        for key, label in labels.items()
    ]
    return f"<fieldset><legend>{title}</legend>{''.join(buttons)}</fieldset>"


@dataclass(frozen=True)
class SliceSheet:
    """slices: for each step through the images, what makes a plane across each axis."""

    slices: list[list[Callable[[], Plane]]]

    def pictures(self, world: World) -> str:
        planes = [plane for row in self.slices for plane in row]
        drawn = iter(world.shared(lambda plane: plane().layers(*_LAYERS), planes))
        rows = ["".join(next(drawn) for _ in row) for row in self.slices]
        steps = {str(i): str(i + 1) for i in range(len(rows))}
        rules = [f".viewer:has(#slice-{i}:checked) .slice-{i} {{ display: flex; }}" for i in steps]
        rules += [
            f".viewer:has(#{group}-{name}:checked) .{name} {{ visibility: visible; }}"
            for group, names in (("show", _SHOWN), ("over", _OVERLAYS))
            for name in names
        ]
        chooser = _switches("slice", "Slice", steps, str(len(rows) // 2))
        return "\n".join(
            [
                f'<style>{" ".join(rules)}</style><div class="viewer">',
                _switches("show", "Show", _SHOWN, "flicker"),
                _switches("over", "With", _OVERLAYS, "final"),
                chooser if len(rows) > 1 else f"<div hidden>{chooser}</div>",
                *(f'<div class="row slice-{i}">{row}</div>' for i, row in enumerate(rows)),
                '<div class="legends">',
                *(f'<p class="{name}">{text}</p>' for name, text in _LEGENDS.items()),
                "</div></div>",
            ]
        )

    def overview(self) -> str:
        """Return a small picture for a notebook."""
        names, plane = ("fixed", "before", "after"), self.slices[len(self.slices) // 2][0]()
        cells = "".join(f'<td width="240">{plane.picture(name)}</td>' for name in names)
        heads = "".join(f"<th>{name}</th>" for name in names)
        return f"<table><tr>{heads}</tr><tr>{cells}</tr></table>"
