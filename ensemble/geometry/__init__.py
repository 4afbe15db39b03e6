"""Where particles move. docs/methods/architecture.md shows how to add a geometry."""

from ensemble.geometry.base import Geometry
from ensemble.geometry.shape import ShapeGeometry
from ensemble.geometry.sheet import SheetGeometry

# A study or a result gets the first that it names.
GEOMETRIES: tuple[type[Geometry], ...] = (ShapeGeometry, SheetGeometry)
