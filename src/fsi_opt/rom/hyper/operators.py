"""All that stepping a hyper-reduced model needs, and its place in a model's file."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fsi_opt.errors import InputError
from fsi_opt.kernels.tape import Tape
from fsi_opt.rom.hyper.amplitudes import LoadSample
from fsi_opt.rom.hyper.coordinates import Coordinates
from fsi_opt.rom.hyper.expansion import AffineExpansion
from fsi_opt.rom.hyper.kernel import Kernel, Products, SampledIntegral
from fsi_opt.rom.hyper.monitors import Monitors
from fsi_opt.rom.model_file import ModelFile, json_array
from fsi_opt.rom.polynomial import Polynomial
from fsi_opt.rom.regression import Regression


@dataclass(frozen=True)
class Operators:
    """The residual at a state z is (`linear` − `sampled_linear`) z plus the sum over the sample points.

    So the part that is linear about the mean state is exact. The `products` make the leading quadratic
    part exact too, and only the remainder is sampled.
    """

    coordinates: Coordinates
    expansion: AffineExpansion
    load_samples: Sequence[LoadSample]
    outlets: list[str]  #: the dotted keys of the lumped outlets
    monitors: Monitors
    weights: np.ndarray  #: for each unknown, one over the typical size of its field
    linear: np.ndarray  #: (anchors, rows, coordinates read)
    sampled_linear: np.ndarray  #: what the sample points make of the linear part
    integrals: Sequence[SampledIntegral]
    #: The first so many are cheap enough for an inner iteration; and their part of `sampled_linear`.
    cheap_count: int
    cheap_linear: np.ndarray
    #: The relative size of a correction at which a step's iteration ends.
    tolerance: float
    #: Gives the last loads, which are the prestress's amplitudes, from those of each training run.
    prestress: tuple[Regression, Sequence[Sequence[float]]] | None = None
    #: Gives the amplitudes of the shape's modes, which are among the constants.
    shape: Polynomial | None = None
    #: With a shape: the mean state, about which `linear` is taken.
    mean: Sequence[float] = ()
    products: Products | None = None
    #: (2, velocity modes): the values below and above which a spring holds each one back.
    restraint: np.ndarray | None = None

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel(self.integrals, self.products)

    def arrays(self) -> dict[str, np.ndarray]:
        """For `Reduction.arrays`."""
        description = {"coordinates": asdict(self.coordinates), "anchors": asdict(self.expansion)}
        plain: dict[str, object] = {
            name: getattr(self, name) for name in ("load_samples", "outlets", "cheap_count", "tolerance")
        }
        plain |= {
            "tapes": [asdict(integral.tape) for integral in self.integrals],
            "monitors": self.monitors.description,
            "prestress": self.prestress and (asdict(self.prestress[0]), self.prestress[1]),
        }
        if self.shape:
            plain |= {"shape": asdict(self.shape), "mean": self.mean}
        arrays = {"description": json_array(description | plain)}
        arrays |= {
            name: getattr(self, name) for name in ("weights", "linear", "sampled_linear", "cheap_linear")
        }
        for index, integral in enumerate(self.integrals):
            arrays |= {
                f"rules/{index}/{name}": getattr(integral, name) for name in ("windows", "inputs", "tests")
            }
        if self.restraint is not None:
            arrays["restraint"] = self.restraint
        if self.products:
            arrays |= {f"products/{name}": array for name, array in vars(self.products).items()}
        arrays |= {f"probes/{name}": array for name, array in self.monitors.arrays.items()}
        return {f"operators/{name}": array for name, array in arrays.items()}

    @classmethod
    def read(cls, model: ModelFile) -> Self:
        arrays = model.read_group("operators")
        try:
            stored = json.loads(arrays.pop("description").tobytes())
            integrals = [
                SampledIntegral(Tape(**tape), **model.read_group(f"operators/rules/{index}"))
                for index, tape in enumerate(stored["tapes"])
            ]
            probes = model.read_group("operators/probes") if stored["monitors"]["probes"] else {}
            products = model.read_group("operators/products") if model.holds("operators/products") else {}
            operators = cls(
                Coordinates(**stored["coordinates"]),
                AffineExpansion(**stored["anchors"]),
                [LoadSample(*sample) for sample in stored["load_samples"]],
                stored["outlets"],
                Monitors(stored["monitors"], probes),
                integrals=integrals,
                cheap_count=stored["cheap_count"],
                tolerance=stored["tolerance"],
                prestress=(Regression(**found[0]), found[1]) if (found := stored.get("prestress")) else None,
                shape=Polynomial(**stored["shape"]) if "shape" in stored else None,
                mean=stored.get("mean", ()),
                products=Products(**products) if products else None,
                **arrays,
            )
            operators._require_consistent()
        except (ValueError, TypeError, KeyError, IndexError) as error:
            raise InputError(f"{model.path} is damaged ({error}). Build the model again.") from error
        return operators

    def _require_consistent(self) -> None:
        """The kernel trusts these sizes."""
        coordinates, loads = self.coordinates, self.coordinates.load_part
        rows = len(coordinates.unknowns) + self.monitors.integral_count
        shape = (len(self.expansion.anchors()), rows, coordinates.read_size)
        fits = self.linear.shape == self.sampled_linear.shape == self.cheap_linear.shape == shape
        fits &= 0 <= self.cheap_count <= len(self.integrals)
        fits &= self.weights.shape == coordinates.unknowns.shape
        fits &= len(self.load_samples) + coordinates.loads.get("prestress", 0) == loads.stop - loads.start
        fits &= len(self.mean) == (coordinates.read_size if self.shape else 0)
        fits &= self.restraint is None or self.restraint.shape == (2, coordinates.velocity_modes)
        for integral in self.integrals:
            starts, widths = integral.windows.T
            fits &= integral.windows.min() >= 0 and max(starts + widths) <= coordinates.read_size
            fits &= integral.tests.shape == (len(integral.inputs), len(integral.tape.outputs), rows)
            fits &= integral.inputs.shape[1:] == (widths.sum(),)
            fits &= integral.tape.reads("input") == list(range(len(widths)))
            fits &= set(integral.tape.reads("constant")) <= set(range(len(self.expansion.centre)))
        if products := self.products:
            fits &= products.centre.shape == products.spans.shape == (coordinates.read_size,)
            fits &= products.pairs.shape == (len(products.tests), 2) and products.tests.shape[1:] == (rows,)
            fits &= 0 <= products.pairs.min() <= products.pairs.max() < coordinates.read_size
        if not fits:
            raise ValueError("its arrays do not fit each other")
