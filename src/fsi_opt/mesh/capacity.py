"""How many unknowns a mesh has, and which linear solvers suit it and fit in memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

from mpi4py import MPI

from fsi_opt import machine, tuning
from fsi_opt.case import Case
from fsi_opt.mesh.domain import Domain

type Preset = Literal["direct", "iterative"]

#: The part of its machines' memory that a run may count on.
_share = ContextVar("share", default=1.0)


def count_unknowns(domain: Domain) -> dict[str, int]:
    """Of velocity, pressure and the solid's displacement."""
    fluid, solid = domain.fluid, domain.solid
    return {
        "velocity": fluid.points.size if fluid else 0,
        "pressure": fluid.vertex_count if fluid else 0,
        "solid": solid.points.size if solid else 0,
    }


def estimate_memory(case: Case, domain: Domain, preset: Preset, ranks: int, growth: int = 1) -> float:
    """The peak bytes of a run on all its ranks. The factors' share is nested dissection's fill."""
    counts = {name: growth * count for name, count in count_unknowns(domain).items()}
    region = domain.fluid or domain.solid
    assert region is not None
    unknowns, fit = sum(counts.values()), tuning.MEMORY[region.points.shape[1]]
    # The iterative preset factorises only the solid whole.
    whole = unknowns if preset == "direct" else counts["solid"] + counts["pressure"]
    # These need factors in double precision as a rule, and the others mostly get by with 16 bits.
    doubled = case.time.steady or case.coupling.jacobian != "reuse" or case.coupling.sensitivities == "dense"
    factors = fit.fill * whole**fit.power * (3 if doubled else 1) + fit.patches * (unknowns - whole)
    return float(tuning.MEMORY_PER_RANK * ranks + fit.matrices * unknowns + factors)


def count_machines(comm: MPI.Comm) -> int:
    """Collective."""
    return len(set(comm.allgather(MPI.Get_processor_name())))


def require_memory(case: Case, domain: Domain, machines: int, ranks: int = 1, growth: int = 1) -> Preset:
    """The preset to run with. Refuses a mesh that would get the run killed for lack of memory.

    `growth` asks about a finer mesh, with that many times the unknowns.
    """
    region, unknowns = domain.fluid or domain.solid, growth * sum(count_unknowns(domain).values())
    assert region is not None
    present, preset = _share.get() * machines * machine.memory(), case.solvers.preset
    if preset == "auto":
        limit = tuning.DIRECT_UNKNOWNS[ranks > tuning.FEW_RANKS]
        large = region.points.shape[1] == 3 and unknowns > limit and not case.time.steady
        tight = estimate_memory(case, domain, "direct", ranks, growth) > tuning.MEMORY_MARGIN * present
        preset = "iterative" if case.fluid and (large or tight) else "direct"
    if (needed := estimate_memory(case, domain, preset, ranks, growth)) > present:
        more = (
            "ask for more memory or more machines" if _share.get() == 1 else "start fewer ranks on a machine"
        )
        raise case.error(
            ("mesh",),
            f"its {unknowns:,} unknowns need about {needed / 1e9:.3g} GB of memory, and this run may use "
            f"{present / 1e9:.3g} GB{' beside the others' * (_share.get() < 1)}. Coarsen the mesh, or {more}"
            f"{', or set `solvers.preset: iterative`' * (preset == 'direct' and bool(case.fluid))}.",
        )
    return preset


@contextmanager
def sharing_memory(everyone: MPI.Comm, group: MPI.Comm) -> Iterator[None]:
    """While groups of ranks run cases side by side, each counts only on its ranks' share. Collective."""
    hosts, own = (comm.allgather(MPI.Get_processor_name()) for comm in (everyone, group))
    token = _share.set(sum(own.count(host) / hosts.count(host) for host in set(own)) / len(set(own)))
    try:
        yield
    finally:
        _share.reset(token)
