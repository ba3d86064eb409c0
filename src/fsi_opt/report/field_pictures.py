"""Pictures and a film of a run's fields on the deformed mesh. Call these through `isolation`."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.animation import FFMpegWriter

from fsi_opt.errors import InputError
from fsi_opt.report import camera, charts
from fsi_opt.report.camera import Layer, Scale, Window
from fsi_opt.report.page import Picture, number
from fsi_opt.report.section import Section, cell_edges, coloured, scale_of, skin, values_of
from fsi_opt.store.frames import Frames

_SOLID, _EDGES = "#858b94", "#8b94a1"
_MOST_FILM_FRAMES = 600
#: In pictures of the solid alone, a displacement below this share of its size is magnified.
_VISIBLE = 0.02


def _picture(layers: list[Layer], image: np.ndarray, window: Window | None, caption: str) -> Picture:
    scale, values = next((layer.colour, layer.values) for layer in layers if isinstance(layer.colour, Scale))
    if values is not None and len(values):
        caption += f" Values here range from {number(values.min(), 4)} to {number(values.max(), 4)}."
    wide = window.wide if window else image.shape[1] > 2.5 * image.shape[0]
    data = charts.png(camera.framed(image, window, scale, wide))
    return Picture(f"{scale.label.lower()}{'' if window else '-3d'}.png", data, caption, wide)


def stills(folder: Path, time: float | None) -> dict[str, list[Picture]]:
    """Pictures of the frame nearest to `time`, by region."""
    frames = Frames(folder)
    frame = frames.nearest(time)
    section = Section(frames, frame)
    when = f" at t = {frames.times[frame]:.6g}" if frames.times.any() else ""
    draw = {"fluid": _fluid_stills, "solid": _solid_stills}
    return {region: list(draw[region](frames, frame, section, when)) for region in frames.regions}


def _fluid_stills(frames: Frames, frame: int, section: Section, when: str) -> Iterator[Picture]:
    fluid = section.flat("fluid", frame, vorticity=True)
    solids = [Layer(section.flat("solid", frame), _SOLID)] if "solid" in frames.regions else []
    window = Window.around(np.vstack([fluid.points, *(s.mesh.points for s in solids)]), 0.003, section.labels)
    for quantity in ("speed", "pressure", "vorticity"):
        layers = [coloured(fluid, quantity), *solids]
        caption = f"{quantity.capitalize()}{when}{section.words}, on the deformed mesh."
        yield _picture(layers, camera.from_above(layers, window), window, caption)


def _solid_stills(frames: Frames, frame: int, section: Section, when: str) -> Iterator[Picture]:
    rest, solid = frames.mesh("solid", frame, deformed=False), frames.mesh("solid", frame)
    plane = section.offset is None
    if plane:
        fluid = [Layer(cell_edges(frames.mesh("fluid", frame)), _EDGES)] if "fluid" in frames.regions else []
        layers = [*fluid, coloured(section.flat("solid", frame), "von Mises stress")]
        window = Window.around(solid.points, 0.2 if fluid else 0.03)
        caption = f"Stress in the solid{when}{', and the fluid’s mesh around it' if fluid else ''}."
        yield _picture(layers, camera.from_above(layers, window), window, caption)

    share = values_of(solid, "displacement").max() / rest.length
    factor = float(f"{2 * _VISIBLE / share:.1g}") if 1e-14 < share < _VISIBLE / 2 else 1.0
    shape = skin(rest.warp_by_vector("displacement", factor))
    outline = skin(rest).extract_feature_edges(feature_angle=50, manifold_edges=False)
    words = f"{when}{f', magnified {factor:g} times' if factor > 1 else ''}. The lines show it undeformed."
    if plane:
        layers = [Layer(outline, _EDGES, line_width=2), coloured(shape, "displacement")]
        window = Window.around(np.vstack([rest.points, shape.points]), 0.03)
        yield _picture(layers, camera.from_above(layers, window), window, f"The solid’s displacement{words}")
        return
    for quantity, side, seen in (("displacement", 1, ""), ("von Mises stress", -1, " from the other side")):
        layers = [Layer(outline, _EDGES, line_width=2), coloured(shape, quantity)]
        image = camera.from_corner(layers, *camera.oblique_view(section.axes, side))
        yield _picture(layers, image, None, f"The solid’s {quantity}{seen}{words}")


def film(folder: Path) -> Picture:
    """The fluid's speed, or the displacement of a solid alone, through all frames."""
    frames = Frames(folder)
    section = Section(frames, frames.nearest(None))
    if not FFMpegWriter.isAvailable():
        raise InputError(
            "A film needs the program ffmpeg, which is not on PATH. Install it from conda-forge."
        )
    region, quantity = ("fluid", "speed") if "fluid" in frames.regions else ("solid", "displacement")
    count = len(frames.times)
    shown = range(count - 1, -1, -math.ceil(count / _MOST_FILM_FRAMES))[::-1]
    samples = [
        {name: section.flat(name, frame) for name in frames.regions}
        for frame in shown[:: -1 - len(shown) // 30]
    ]
    scale = scale_of(
        quantity, max((values_of(s[region], quantity) for s in samples), key=lambda v: v.max(initial=0))
    )
    points = np.vstack([mesh.points for sample in samples for mesh in sample.values()])
    window = Window.around(points, 0.003 if region == "fluid" else 0.05, section.labels)

    def image(frame: int) -> np.ndarray:
        layers = [coloured(section.flat(region, frame), quantity, scale)]
        layers += [Layer(section.flat(name, frame), _SOLID) for name in frames.regions if name != region]
        return camera.from_above(layers, window, pixels=1200)

    figure = camera.framed(image(shown[0]), window, scale, window.wide)
    panel = figure.axes[0]
    clock = panel.set_title("t = 0", loc="left", fontsize=9)
    writer = FFMpegWriter(fps=int(np.clip(len(shown) / 8, 4, 24)), codec="h264")
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "film.mp4")
        with writer.saving(figure, path, dpi=110):
            for frame in shown:
                panel.images[0].set_data(image(frame))
                clock.set_text(f"t = {frames.times[frame]:.6g}")
                writer.grab_frame()
        caption = f"{quantity.capitalize()}{section.words}, in {len(shown)} of the run’s {count} frames."
        return Picture(path.name, path.read_bytes(), caption)


def mode_shapes(folder: Path, counts: dict[str, int]) -> list[Picture]:
    """Pictures of the frames that `write_mode_shapes` wrote."""
    frames = Frames(folder)
    section, pictures = Section(frames, 0), []
    for region, count in counts.items():
        for frame in range(count):
            if region == "fluid":
                shape = section.flat("fluid", frame)
                layers, words = [coloured(shape, "speed")], f"its speed{section.words}"
            else:
                grid = frames.mesh("solid", frame, deformed=False)
                factor = 0.1 * grid.length / (values_of(grid, "displacement").max() or 1.0)
                shape = skin(grid.warp_by_vector("displacement", factor))
                layers, words = [coloured(shape, "displacement")], "its displacement"
            if region == "solid" and section.offset is not None:
                image = camera.from_corner(layers, *camera.oblique_view(section.axes))
            else:
                image = camera.from_above(layers, Window.around(shape.points, 0.01), pixels=900)
            figure = charts.new_figure(
                charts.PAGE_INCHES / 2, min(5.5 * image.shape[0] / image.shape[1], 2.5) + 0.1
            )
            camera.show(figure.subplots(), image, None)
            caption = f"The {region}’s mode {frame + 1}: {words}."
            pictures.append(
                Picture(f"{region}-mode-{frame + 1}.png", charts.png(figure), caption, wide=False)
            )
    return pictures
