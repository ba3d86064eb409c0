# `make run RANKS=4` runs on four ranks, and OPTIONS go to `fsi-opt run`.
# `make env CONDA=/path/to/conda` picks the tool, or the folder in which it is installed.
RANKS ?= 1
# Only make's command line may change this: Slurm exports ENVIRONMENT=BATCH.
ENVIRONMENT := environment.yml
# pip would take packages in ~/.local for the environment's own.
export PYTHONNOUSERSITE := 1

BIN := .conda/bin
# Copies of the files that the environment was last built from. Contents, unlike dates, survive a checkout.
BUILT := .conda/environment.yml
INSTALLED := .conda/pyproject.toml
PREVIOUS := .conda.previous
TOOLS := micromamba mamba conda
LAUNCH := $(if $(filter 1,$(RANKS)),,$(BIN)/mpirun -n $(RANKS))

.PHONY: run test test-long bench wheel docker lock env libraries

run: env
	$(LAUNCH) $(BIN)/fsi-opt run configs/turek.yaml --set mesh.options.resolution=medium --report $(OPTIONS)

test: env
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -n 2 --dist worksteal -m "not long"

test-long: env
	$(BIN)/pytest -n 2 --dist worksteal -m long

bench: env
	$(BIN)/python benchmarks/run.py $(OPTIONS)

# The wheel is built from the sdist, so it shows whatever that lacks.
wheel: env
	rm -rf dist
	$(BIN)/python -m build --no-isolation

docker:
	docker build --platform linux/amd64 --file docker/Dockerfile --tag fsi-opt .

lock: env
	$(BIN)/python docker/lock.py > docker/environment.lock.yml

env: libraries
	@if ! cmp -s pyproject.toml $(INSTALLED); then \
	    $(BIN)/python -m pip install --quiet --root-user-action ignore --no-deps --no-build-isolation -e . \
	        && cp pyproject.toml $(INSTALLED); \
	fi

# An environment cannot be built under another name, so the old one steps aside, and returns if the build fails.
libraries:
	@test -f "$(ENVIRONMENT)" || { echo "There is no file $(ENVIRONMENT) to build the environment from." >&2; exit 1; }
	@cmp -s "$(ENVIRONMENT)" $(BUILT) && exit; \
	for name in "$(CONDA)" $(if $(CONDA),$(TOOLS:%="$(CONDA)/bin/%")) $(TOOLS) "$(MAMBA_EXE)" "$(CONDA_EXE)"; do \
	    tool=$$(command -v "$$name") && [ -f "$$tool" ] && [ -x "$$tool" ] && break; \
	    tool=; \
	done; \
	if [ -z "$$tool" ]; then \
	    echo "fsi-opt needs micromamba, mamba or conda to build its environment, and none is on PATH." >&2; \
	    echo "Install one (https://mamba.readthedocs.io describes micromamba), then run make again." >&2; \
	    exit 1; \
	fi; \
	echo "Building the environment in .conda/ (about 4 GB) with $$tool"; \
	if [ -f $(BUILT) ]; then rm -rf $(PREVIOUS) && mv .conda $(PREVIOUS); else rm -rf .conda; fi || exit; \
	trap '[ -f $(BUILT) ] || [ ! -d $(PREVIOUS) ] || { rm -rf .conda && mv $(PREVIOUS) .conda; }' EXIT; \
	trap 'exit 1' HUP INT TERM; \
	"$$tool" env create --quiet -y -p "$(CURDIR)/.conda" -f "$(ENVIRONMENT)" \
	    && cp "$(ENVIRONMENT)" $(BUILT) && rm -rf $(PREVIOUS)
