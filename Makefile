# Every target sets up .venv first. TORCH picks the build, for example: make demo TORCH=torch==2.13.0
PYTHON ?= python3
TORCH ?= $(if $(shell command -v nvidia-smi),torch,torch==2.13.0)
BIN := .venv/bin
READY := .venv/.ready

.PHONY: setup demo test lint wheel mismatch

setup: $(READY)

$(READY): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -c "import torch" 2>/dev/null || $(BIN)/pip install --quiet "$(TORCH)"
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/python -m unfolded_gamp simulate scenario=antennas frames=20 output=outputs/demo/recording.npz
	$(BIN)/python -m unfolded_gamp detect input=outputs/demo/recording.npz output=outputs/demo/result.npz
	$(BIN)/python evaluate.py output_dir=outputs/demo

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses=2 --dist=worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

wheel: $(READY)
	bash .ci/check-wheel

# Fine-tunes the antennas checkpoint on each of these departures from the model, then runs the study with them.
DEPARTURES := shadowing gain_error correlated rician fixed_bursts qpsk zadoff_chu
shadowing := shadowing_db=8.0
gain_error := gain_error_db=3.0
correlated := antenna_correlation=0.9
rician := rician_k=10.0
fixed_bursts := bursts=fixed
qpsk := pilots=qpsk
zadoff_chu := pilots=zadoff_chu
retrained = outputs/retrained/$(1)/version_0/detector.ckpt

$(call retrained,%): | $(READY)
	$(BIN)/python train.py checkpoint=antennas scenario.$($*) output_dir=outputs/retrained/$* trainer.max_steps=60 \
		training.batch_size=1 training.validation_windows=2 training.validate_every=60

mismatch: $(foreach name,$(DEPARTURES),$(call retrained,$(name)))
	$(BIN)/python evaluate.py study=mismatch size=full trials=16 validation_trials=2 \
		$(foreach name,$(DEPARTURES),study.extra.$(name)=$(call retrained,$(name)))
