"""Carrying a problem over to a mesh that descends from its own, without reading or deriving anything again."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..mesh.descent import Descent
from ..mesh.locate import locate
from ..mesh.periodic import parted_at
from ..mesh.topology import Mesh
from .equations.equation import Equation
from .geometry.geometry import Geometry
from .requests.quantities import Outputs
from .setting import ring_weights


def carried_over(content: Mapping[str, Any], geometry: Geometry, descent: Descent) -> dict[str, Any]:
    """Return those fields of a Definition that change when its mesh is replaced by the geometry's."""
    equations = tuple(_equation(equation, geometry.mesh, descent) for equation in content["equations"])
    mesh, probes = equations[0].mesh, content["probes"]
    assert geometry.adapted
    return {
        "geometry": geometry,
        "mesh": mesh,
        "volume": float(mesh.volumes @ ring_weights(mesh.midpoints, content["is_axisymmetric"])),
        "fields": {name: field.on(geometry.given, geometry.adapted) for name, field in content["fields"].items()},
        "probes": replace(probes, location=locate(mesh, probes.places, lambda n: f"probes.{probes.names[n]}")),
        "equations": equations,
        "reported": tuple(_outputs(outputs, descent) for outputs in content["reported"]),
        "darcy": content["darcy"] and _equation(content["darcy"], geometry.mesh, descent),
    }


def _equation(equation: Equation, mesh: Mesh, descent: Descent) -> Equation:
    conditions = tuple(replace(each, sides=descent.sides_from(each.sides)) for each in equation.conditions)
    mesh = parted_at(mesh, np.concatenate([np.zeros(0, int), *(each.sides for each in conditions)]))
    child = replace(equation, mesh=mesh, zones=equation.zones[descent.cells], conditions=conditions)
    vars(child).update(symbols=equation.symbols, has_laws=equation.has_laws)  # cached, and slow to find
    return child


def _outputs(outputs: Outputs, descent: Descent) -> Outputs:
    places = (
        replace(place, items=(descent.sides_from if place.on_sides else descent.cells_from)(place.items))
        for place in outputs.over_places
    )
    return replace(outputs, over_places=tuple(places))
