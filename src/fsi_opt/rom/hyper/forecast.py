"""What building a hyper-reduced model will cost."""

from typing import TYPE_CHECKING

from fsi_opt.rom import tuning

if TYPE_CHECKING:
    from fsi_opt.rom.hyper.projection import Projection


def build_memory(unknowns: int, modes: int = 2 * tuning.LOCAL_MODES) -> float:
    """The bytes that each rank of the build holds at its peak."""
    fixed, a_mode, an_unknown, an_entry = tuning.BUILD_MEMORY
    return fixed + a_mode * modes + unknowns * (an_unknown + an_entry * modes)


def forecast(projection: "Projection", ranks: int) -> str:
    """A sentence, once the modes are known."""
    unknowns, modes = projection.problem.size, sum(projection.counts.values())
    fixed, a_square, an_entry = tuning.BUILD_SECONDS
    seconds = fixed + (a_square * modes**2 + an_entry * unknowns * modes) * (1 + 2 / ranks) / 3
    duration = f"{seconds / 60:.0f} minutes" if seconds > 90 else f"{round(seconds, -1):.0f} seconds"
    gigabytes = build_memory(unknowns, modes) / 1e9
    return f"Choosing sample points will take roughly {duration}, and {gigabytes:.1f} GB a rank."
