"""fsi-opt check"""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fsi_opt.cli import ranks, terminal
from fsi_opt.cli.options import CaseFile, Overrides, read_case
from fsi_opt.errors import InputError
from fsi_opt.logs import without_repeats

if TYPE_CHECKING:
    from fsi_opt.case import Case
    from fsi_opt.mesh.domain import Domain

log = logging.getLogger("fsi_opt")


def check(
    case_file: CaseFile,
    picture: Annotated[
        Path | None, typer.Argument(metavar="[PICTURE]", help="For --plot. Default: CASE-mesh.png, here.")
    ] = None,
    overrides: Overrides = None,
    plot: Annotated[
        bool,
        typer.Option("--plot", help="Draw the mesh with its tags and conditions, even if they are wrong."),
    ] = False,
) -> None:
    """Validate a case and its mesh without solving, and describe them."""
    if picture is not None and not (plot and picture.suffix.lower() == ".png"):
        raise InputError(f"{picture}: check takes one case, and then with --plot a file that ends in .png.")
    comm = ranks.world()
    case = read_case(comm, case_file, overrides)

    # Every rank imports the solver, because PETSc starts on import and waits for them all.
    from fsi_opt.case.table_ends import table_warnings
    from fsi_opt.mesh.load import load_domain
    from fsi_opt.mesh.probes import scale_warnings
    from fsi_opt.parallel import on_root
    from fsi_opt.solver import check_case

    def examine() -> None:
        if plot:
            _plot(case, picture or Path(f"{case_file.stem}-mesh.png"))
        domain = load_domain(case)
        _describe(case, domain, check_case(case, domain))
        for warning in scale_warnings(case, domain):
            log.warning("%s", warning)

    with without_repeats():  # The picture reads the mesh too.
        on_root(comm, examine)
    for warning in table_warnings(case):
        log.warning("%s", warning)
    print(f"{case_file} is ready to run.")


def _plot(case: "Case", path: Path) -> None:
    from fsi_opt.report.isolation import call_isolated
    from fsi_opt.report.mesh_legend import mesh_legend
    from fsi_opt.store.files import writing

    data = call_isolated("mesh_picture.mesh_picture", mesh_legend(case))
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    terminal.print_message(f"Drew the mesh in {path}.")


def _describe(case: "Case", domain: "Domain", unknowns: dict[str, int]) -> None:
    terminal.print_table(["Region", "Tags", "Cells", "Extent"], _regions(case, domain))
    terminal.print_table(
        ["Tag", "Dimension", "Entities"], ([tag, str(dim), str(count)] for tag, dim, count in domain.tags)
    )
    terminal.print_table(["Side", "Boundary", "Facets", "Condition"], _conditions(case, domain))
    if len(domain.interface_nodes) > len(set(domain.interface_nodes[:, 0])):
        print(f"The meshes do not match. On the interface they are up to {domain.interface_gap:.2g} apart.")
    if domain.probes:
        terminal.print_table(
            ["Probe", "Position", "In"],
            (
                [name, ", ".join(f"{x:g}" for x in site.point), site.region]
                for name, site in domain.probes.items()
            ),
        )
    counts = {**unknowns, "total": sum(unknowns.values())}
    terminal.print_table(["Unknowns", "Count"], ([name, str(count)] for name, count in counts.items()))


def _regions(case: "Case", domain: "Domain") -> Iterator[list[str]]:
    for side, keys, mesh in (("fluid", case.fluid, domain.fluid), ("solid", case.solid, domain.solid)):
        if keys is not None and mesh is not None:
            extent = " × ".join(f"[{axis.min():.6g}, {axis.max():.6g}]" for axis in mesh.points.T)
            yield [side, ", ".join(keys.region), f"{len(mesh.cells)} ({mesh.cell_type})", extent]


def _conditions(case: "Case", domain: "Domain") -> Iterator[list[str]]:
    from fsi_opt.mesh.domain import INTERFACE

    for side, keys, mesh in (("fluid", case.fluid, domain.fluid), ("solid", case.solid, domain.solid)):
        if keys is None or mesh is None:
            continue
        for tag, condition in keys.boundaries.items():
            yield [side, tag, str(len(mesh.boundaries[tag])), condition.keyword]
        if len(mesh.unassigned):
            default = getattr(keys, "default_boundary", None)
            yield [side, "(all others)", str(len(mesh.unassigned)), default.keyword if default else "free"]
        if len(mesh.boundaries.get(INTERFACE, ())):
            yield [side, "(interface)", str(len(mesh.boundaries[INTERFACE])), "coupled"]
