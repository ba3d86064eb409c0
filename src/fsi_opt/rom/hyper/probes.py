"""The modes' values around the case's probes, from which `Monitors` gives their columns. Serial."""

from collections.abc import Mapping

import numpy as np

from fsi_opt.mesh.probes import near_origin
from fsi_opt.mesh.region import Region
from fsi_opt.outputs.probes import SolidProbe
from fsi_opt.rom import tuning
from fsi_opt.rom.hyper.fields import Field
from fsi_opt.rom.hyper.monitors import MonitorDescription, Monitors
from fsi_opt.rom.polynomial import spread_points
from fsi_opt.rom.snapshot_set import SnapshotSet


def build_monitors(
    snapshots: SnapshotSet, fields: Mapping[str, Field], motion: np.ndarray, states: np.ndarray
) -> Monitors:
    """`motion` is that of the fluid's mesh, and `states` show how far it goes."""
    output, arrays = snapshots.solver.case.output, {}
    shapes, regions = snapshots.shapes, {side: part.region for side, part in snapshots.problem.parts.items()}
    samples = np.zeros((1, 0))
    if shapes:
        samples = np.array(
            [shapes.modes.amplitudes(at) for at in spread_points(shapes.ranges, tuning.PROBE_SHAPES)]
        )
    for index, (name, probe) in enumerate(snapshots.solver.observer.probes.items()):
        side = "solid" if isinstance(probe, SolidProbe) else "fluid"
        if isinstance(probe, SolidProbe) and not shapes:
            arrays[str(index)] = np.tensordot(probe.weights, fields["displacement"].nodal[probe.nodes[0]], 1)
            continue
        region = regions[side]
        nodal, shape = {"points": region.points}, np.zeros((*region.points.shape, 0))
        if shapes:
            shape = nodal["shape"] = shapes.modes.nodes[side][region.nodes] - shapes.modes.probes[name]
        shifts = [(shape, samples)]
        if side == "solid":
            nodal["displacement"] = fields["displacement"].nodal
        else:
            nodal |= {"motion": motion, "velocity": fields["velocity"].nodal}
            nodal["pressure"] = np.asarray(region.from_vertices @ fields["pressure"].nodal[:, 0])[:, None]
            moves = states[::4, fields["displacement"].window if "displacement" in fields else slice(0)]
            # With room for larger motions, and with every shape at rest.
            shifts.append((motion, np.vstack([0 * moves[: len(samples)], moves, 1.3 * moves])))
        nodes = region.cell_nodes[_passing_cells(region, np.array(output.probes[name]), shifts)]
        arrays |= {f"{index}_{key}": values[nodes] for key, values in nodal.items()}
    region = next(iter(regions.values()))  # The fluid's, if there is one.
    description = MonitorDescription(
        probes=output.probes,
        forces=output.forces,
        flows=output.flows,
        dimension=region.dimension,
        cell_type=region.cell_type,
    )
    return Monitors(description, arrays)


def _passing_cells(
    region: Region, point: np.ndarray, shifts: list[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Whether each cell comes near a point as the mesh moves. A shift is modes, and rows of amplitudes."""
    near, offsets = np.zeros(len(region.cells), dtype=bool), region.points - point[: region.dimension]
    for row in range(max(len(rows) for _, rows in shifts)):
        moved = offsets + sum(modes @ rows[row % len(rows)] for modes, rows in shifts)
        near |= near_origin(moved[region.cell_nodes], reach=1.0)
    return near
