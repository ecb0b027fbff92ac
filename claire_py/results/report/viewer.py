"""The report's pictures, and the switches that choose among them. Style rules do the switching."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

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


def glance(planes: list[Plane]) -> str:
    """Return small pictures of the warped image under the fixed one's outlines, for a study."""
    return f'<div class="glance">{"".join(p.stacked("after", "edges") for p in planes)}</div>'


class SliceStack(NamedTuple):
    """planes: what makes each slice across one axis. middle: the one on view at first."""

    planes: list[Callable[[], Plane]]
    middle: int


@dataclass(frozen=True)
class SliceSheet:
    """middle: small planes through the middle of the anatomy. crops: at full resolution."""

    stacks: list[SliceStack]
    middle: list[Plane]
    crops: list[Plane]

    def _drawn(self, place: tuple[int, int]) -> tuple[str, float]:
        (planes, middle), number = self.stacks[place[0]], place[1]
        caption, plane = f"{number + 1} of {len(planes)}" * (len(planes) > 1), planes[number]()
        return plane.stacked(*_LAYERS, caption=caption, hidden=number != middle), plane.aspect

    def pictures(self, world: World) -> str:
        places = [(i, n) for i, stack in enumerate(self.stacks) for n in range(len(stack.planes))]
        drawn, stacks = iter(world.shared(self._drawn, places)), []
        for stack in self.stacks:
            planes, aspects = zip(*(next(drawn) for _ in stack.planes), strict=True)
            span = f'min="0" max="{len(planes) - 1}" value="{stack.middle}"'
            slider = f'<input type="range" {span} aria-label="slice" autocomplete="off" hidden>'
            inside = "".join(planes) + slider * (len(planes) > 1)
            stacks.append(f'<div class="stack" style="--aspect:{aspects[0]:.4f}">{inside}</div>')
        rules = [
            f".viewer:has(#{group}-{name}:checked) .{name} {{ visibility: visible; }}"
            for group, names in (("show", _SHOWN), ("over", _OVERLAYS))
            for name in names
        ]
        crops = "".join(plane.stacked("fixed", "after", "edges") for plane in self.crops)
        hint = "<p>Scroll over a plane, or move its slider, to see other slices.</p>"
        return "\n".join(
            [
                f'<style>{" ".join(rules)}</style><div class="viewer">',
                _switches("show", "Show", _SHOWN, "flicker"),
                _switches("over", "With", _OVERLAYS, "none"),
                f'<div class="row">{"".join(stacks)}</div>',
                '<div class="legends">',
                *(f'<p class="{name}">{text}</p>' for name, text in _LEGENDS.items()),
                "</div>" + hint * (len(stacks) > 1),
                f'<h2>At full resolution</h2><div class="row crops">{crops}</div>' * bool(crops),
                "</div>",
            ]
        )

    def overview(self) -> str:
        """Return a small picture for a notebook."""
        names, (planes, middle) = ("fixed", "before", "after"), self.stacks[0]
        plane = planes[middle]()
        cells = "".join(f'<td width="240">{plane.picture(name)}</td>' for name in names)
        heads = "".join(f"<th>{name}</th>" for name in names)
        return f"<table><tr>{heads}</tr><tr>{cells}</tr></table>"
