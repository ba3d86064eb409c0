"""The bundled geometries. Each module has a `Geometry`, whose fields are the case's `mesh.options`."""

NAMES = (
    "balloon",
    "beam",
    "bifurcation",
    "cylinder",
    "flag",
    "foil",
    "leaflet",
    "tube",
    "turek",
    "two_box",
    "valve",
)
